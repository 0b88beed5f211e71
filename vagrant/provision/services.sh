#!/bin/sh
# usage: services.sh FOLDER
# Starts a machine's switch or agent, unless it runs already. Its log and process id are in FOLDER.
set -eu
cd "$1"
PATH=$PATH:/opt/interlock/bin
read -r role management <role

# The process holds the lock for as long as it lives.
start() {
	command -v "$1" >/dev/null || { echo "$1 is neither in bin/ nor in the box: see docs/lab.md" >&2; exit 1; }
	exec 9>service.lock
	if flock -n 9; then
		setsid "$@" </dev/null >service.log 2>&1 &
		echo $! >service.pid
	fi
	exec 9>&-
}

# until_ready COMMAND... tries it until it works, and gives up if the service has ended.
until_ready() {
	tries=600
	until "$@" >/dev/null 2>&1; do
		tries=$((tries - 1))
		if [ $tries = 0 ] || flock -n service.lock true; then
			cat service.log >&2
			exit 1
		fi
		sleep 0.1
	done
}

listening() { ss -Hltn "sport = $1" | grep -q .; }

case $role in
host) ;;
bmv2)
	set --
	while read -r name number _; do set -- "$@" -i "$number@$name"; done <links
	start simple_switch_grpc --no-p4 --device-id 1 "$@" -- --grpc-server-addr "$management:9559"
	until_ready listening 9559
	;;
bgp)
	start interlock agent --config agent.yaml
	until_ready listening 179
	while read -r prefix _; do until_ready gobgp global rib add "$prefix"; done <routes
	;;
*)
	start interlock agent --config agent.yaml
	until_ready grep -q msg=guarding service.log
	;;
esac
