#!/bin/sh
# usage: packages.sh ROLE
# Installs what a machine of that role needs from Debian.
set -eu
packages="iproute2 iputils-ping tcpdump"
# The agent embeds GoBGP. The package is for its command, so its own daemon must not start.
if [ "$1" = bgp ]; then
	systemctl mask gobgpd.service
	packages="$packages gobgpd"
fi
apt-get -qq update
# shellcheck disable=SC2086 # it is a list
DEBIAN_FRONTEND=noninteractive apt-get -qq install -y $packages
