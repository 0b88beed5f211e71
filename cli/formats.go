package cli

// Each of these packages registers a format.
import (
	_ "github.com/interlock-net/interlock/plugins/format/apkeep"
	_ "github.com/interlock-net/interlock/plugins/format/flash"
	_ "github.com/interlock-net/interlock/plugins/format/tulkun"
)
