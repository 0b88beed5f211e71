#!/bin/sh
# usage: network.sh FOLDER
# Gives a machine the interfaces, addresses and routes that the files in FOLDER list. It may be run again.
set -eu
cd "$1"
read -r role _ <role

set_kernel() { [ ! -e "/proc/sys/net/$1" ] || echo "$2" >"/proc/sys/net/$1"; }

while read -r name _ mac address peer_mac peer_address; do
	# Providers order and name their adapters as they like, so they are known by their MAC addresses.
	found=$(ip -o link | awk -F '[:@ ]+' -v mac="link/ether $mac" 'index($0, mac) {print $2}')
	[ -n "$found" ] || { echo "no interface has the address $mac" >&2; exit 1; }
	if [ "$found" != "$name" ]; then
		ip link set "$found" down
		ip link set "$found" name "$name"
	fi
	set_kernel "ipv6/conf/$name/disable_ipv6" 1
	set_kernel "ipv4/conf/$name/rp_filter" 0
	set_kernel "ipv4/conf/$name/send_redirects" 0
	ip link set "$name" up
	if [ "$role" != bmv2 ]; then
		set_kernel ipv4/conf/all/rp_filter 0
		ip address replace "$address/31" dev "$name"
		# A switch answers no ARP.
		ip neighbour replace "$peer_address" lladdr "$peer_mac" dev "$name" nud permanent
	fi
done <links

case $role in
host)
	read -r name _ _ source _ gateway <links || exit 0
	while read -r source_of_prefix prefix; do
		source=$source_of_prefix
		ip address replace "$source/32" dev "$name"
		ip route replace local "$prefix" dev lo
	done <addresses
	# The default route is Vagrant's, and so are the longer routes within these.
	for private in 10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 198.18.0.0/15; do
		ip route replace "$private" via "$gateway" src "$source"
	done
	;;
linux | bgp)
	set_kernel ipv4/ip_forward 1
	# The agent takes a Linux router's routes over. Those of a BGP router are not BGP's, so they are another owner's.
	marks="proto 73 metric 20"
	[ "$role" = linux ] || marks="proto static"
	while read -r prefix gateways; do
		hops=
		for gateway in $gateways; do hops="$hops nexthop via $gateway"; done
		kind=unicast
		[ -n "$hops" ] || kind=blackhole
		# shellcheck disable=SC2086 # they are lists
		ip route replace "$kind" "$prefix" $marks $hops
	done <routes
	;;
esac
