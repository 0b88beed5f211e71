# Turns a network file into machines and the files that provision them.
# As a program, "topology.rb TOPOLOGY FOLDER" prints them as JSON, each with a script that unpacks its files in FOLDER/NAME.
require "ipaddr"
require "json"
require "shellwords"
require "yaml"

module Interlock
  # An end of a link. The ends of link n have the indexes 2n and 2n+1.
  class LinkEnd
    attr_reader :machine, :port, :index, :interface
    attr_accessor :peer

    def initialize(machine, port, index)
      @machine, @port, @index = machine, port, index
      # Vagrant has eth0, and the kernel hands out the other names that begin with eth.
      @interface = "p#{machine.ends.size + 1}"
    end

    def address = "198.18.#{index >> 8}.#{index & 255}"
    def mac = format("02:00:00:01:%02x:%02x", index >> 8, index & 255)
    def number = port.match?(/\A\d+\z/) ? port.to_i : 256 + machine.ends.index(self)
  end

  class Machine
    attr_reader :name, :role, :settings, :ends
    attr_accessor :management

    def initialize(name, role, settings)
      @name, @role, @settings, @ends = name.to_s, role, settings || {}, []
    end

    def inspect = name
  end

  class Topology
    FIRST_AGENT_PORT = 9551
    FIRST_AS = 4_200_000_000
    attr_reader :name, :machines

    def self.find(name)
      shipped = File.join(__dir__, "topologies", "#{name}.yaml")
      new(File.file?(shipped) ? shipped : name)
    rescue SystemCallError, Psych::Exception, ArgumentError => e
      abort "#{name}: #{e.message}"
    end

    def initialize(path)
      @name, @text = File.basename(path, ".*"), read(path)
      network = YAML.safe_load(@text, aliases: true)
      raise ArgumentError, "this is not a network file of version 1" unless network.is_a?(Hash) && network["version"].to_s == "1"

      @machines = (network["hosts"] || {}).map { |host, settings| Machine.new(host, "host", settings) }
      add_devices(network["devices"] || {}, File.join(File.dirname(path), "#{name}.roles.yaml"))
      (network["links"] || []).each_with_index { |link, n| connect(link["endpoints"], n) }
      add_control
      machines.each { |machine| files(machine) } # so that a bad rule is reported here
    end

    # The script that writes a machine's files.
    def unpacking_script(machine, folder)
      writes = files(machine).map { |file, text| "echo #{[text].pack('m0').shellescape} | base64 -d >#{File.join(folder, file).shellescape}" }
      ["set -e", "mkdir -p #{folder.shellescape}", *writes].join("\n")
    end

    private

    def read(path) = File.read(path, mode: "rb:bom|utf-8").encode("utf-8").scrub

    def add_devices(devices, roles_path)
      roles = File.file?(roles_path) ? YAML.safe_load(read(roles_path)) || {} : {}
      strays = (roles.keys - %w[bmv2 bgp]) + (roles.values.flatten - devices.keys)
      raise ArgumentError, "#{roles_path}: #{strays.first} is not bmv2, bgp or a device" if strays.any?

      devices.each do |device, settings|
        @machines << Machine.new(device, roles.keys.find { |role| Array(roles[role]).include?(device) } || "linux", settings)
      end
    end

    def connect(endpoints, link)
      raise ArgumentError, "link #{link + 1} needs two endpoints" unless endpoints.is_a?(Array) && endpoints.size == 2

      a, b = endpoints.each_with_index.map do |endpoint, side|
        node, port = endpoint.to_s.split(":", 2)
        machine = machines.find { |m| m.name == node } or raise ArgumentError, "link #{link + 1} names the unknown node #{node}"
        LinkEnd.new(machine, port.to_s, 2 * link + side).tap { |nic| machine.ends << nic }
      end
      a.peer, b.peer = b, a
    end

    def switches = machines.select { |m| m.role == "bmv2" }

    def add_control
      return if switches.empty?
      raise ArgumentError, "there can be 200 switches, and no node named control" if switches.size > 200 || machines.any? { |m| m.name == "control" }

      @machines << Machine.new("control", "control", nil)
      [machines.last, *switches].each_with_index { |machine, i| machine.management = "192.168.56.#{10 + i}" }
    end

    # The lists have a line for each item, which the scripts read word by word.
    def files(machine)
      lists = {
        "role" => [[machine.role, machine.management]],
        "links" => machine.ends.map { |e| [e.interface, e.number, e.mac, e.address, e.peer.mac, e.peer.address] },
        "addresses" => addresses(machine),
        "routes" => routes(machine)
      }
      lists.transform_values { |lines| lines.map { |words| "#{words.join(' ')}\n" }.join }.merge(agent_files(machine))
    end

    def ipv4(text)
      prefix = IPAddr.new(text.to_s)
      prefix.ipv4? ? prefix : raise(ArgumentError, "#{text}: the machines have only IPv4")
    end

    def addresses(machine)
      Array(machine.settings["address"]).map do |text|
        prefix = ipv4(text)
        [prefix.prefix < 31 ? prefix.succ : prefix, "#{prefix}/#{prefix.prefix}"]
      end
    end

    def routes(machine)
      return [] unless %w[linux bgp].include?(machine.role)

      (machine.settings["rules"] || []).map do |rule|
        unless rule["match"]&.keys == ["ip.dst"] && (rule.keys - %w[match out drop]).empty?
          raise ArgumentError, "#{machine.name}: #{rule.to_json} cannot be a Linux route"
        end

        prefix = ipv4(rule["match"]["ip.dst"])
        gateways = Array(rule["out"]).map do |port|
          nic = machine.ends.find { |e| e.port == port.to_s } or raise ArgumentError, "#{machine.name} has no link at the port #{port}"
          nic.peer.address
        end
        ["#{prefix}/#{prefix.prefix}", *gateways]
      end
    end

    def agent_files(machine)
      devices = guarded_by(machine)
      return {} if devices.empty?

      files = { "network.yaml" => @text, "agent.yaml" => JSON.pretty_generate(version: 1, network: "network.yaml", devices: devices) }
      machine.role == "bgp" ? files.merge("gobgpd.toml" => speaker(machine)) : files
    end

    def guarded_by(machine)
      numbers = ->(device) { device.ends.to_h { |e| [e.port, e.number] } }
      router = { target: "linux", interfaces: machine.ends.to_h { |e| [e.port, e.interface] } }
      case machine.role
      when "linux" then { machine.name => router.merge(listen: FIRST_AGENT_PORT, ports: numbers[machine]) }
      when "bgp" then { machine.name => router.merge(bgp: { config: "gobgpd.toml", api: "127.0.0.1:50051" }) }
      when "control"
        switches.each_with_index.to_h do |switch, i|
          [switch.name, { listen: FIRST_AGENT_PORT + i, target: "#{switch.management}:9559", profile: "basic", ports: numbers[switch] }]
        end
      else {}
      end
    end

    def speaker(machine)
      system = ->(router) { FIRST_AS + machines.index(router) }
      own = machine.ends.map(&:address)
      neighbours = machine.ends.map(&:peer).select { |peer| peer.machine.role == "bgp" }.map do |peer|
        <<~TOML
          [[neighbors]]
          config = {neighbor-address = "#{peer.address}", peer-as = #{system[peer.machine]}}
          timers = {config = {connect-retry = 1}}
        TOML
      end
      ["[global.config]\nas = #{system[machine]}\nrouter-id = \"#{own.first}\"\nlocal-address-list = #{own.to_json}\n", *neighbours].join("\n")
    end
  end
end

if $PROGRAM_NAME == __FILE__
  abort "usage: topology.rb TOPOLOGY FOLDER" unless ARGV.size == 2
  topology = Interlock::Topology.find(ARGV[0])
  described = topology.machines.map do |m|
    ends = m.ends.map { |e| { index: e.index, mac: e.mac } }
    { name: m.name, role: m.role, management: m.management, ends: ends, script: topology.unpacking_script(m, File.join(ARGV[1], m.name)) }
  end
  puts JSON.generate(described)
end
