// Command interlock checks a network's forwarding state against policy, offline or in the write path.
package main

import (
	"os"

	"github.com/interlock-net/interlock/cli"
)

func main() { os.Exit(cli.Main()) }
