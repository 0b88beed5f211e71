package cli

// Each of these packages registers a format.
import (
	_ "github.com/interlock-net/interlock/plugins/format/apkeep"
	_ "github.com/interlock-net/interlock/plugins/format/cisco"
	_ "github.com/interlock-net/interlock/plugins/format/containerlab"
	_ "github.com/interlock-net/interlock/plugins/format/flash"
	_ "github.com/interlock-net/interlock/plugins/format/gml"
	_ "github.com/interlock-net/interlock/plugins/format/iproute"
	_ "github.com/interlock-net/interlock/plugins/format/junos"
	_ "github.com/interlock-net/interlock/plugins/format/netplumber"
	_ "github.com/interlock-net/interlock/plugins/format/p4tutorial"
	_ "github.com/interlock-net/interlock/plugins/format/tulkun"
)
