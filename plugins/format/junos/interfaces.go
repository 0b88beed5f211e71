package junos

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"io"
	"net/netip"
	"strings"

	"github.com/interlock-net/interlock/internal/textfile"
)

type logicalInterface struct {
	Name     string `xml:"name"`
	Input    string `xml:"filter-information>filter-input"`
	Output   string `xml:"filter-information>filter-output"`
	Families []struct {
		Input     string `xml:"filter-information>filter-input"`
		Output    string `xml:"filter-information>filter-output"`
		Addresses []struct {
			Local  string    `xml:"ifa-local"`
			Subnet string    `xml:"ifa-destination"`
			Down   *struct{} `xml:"ifa-flags>ifaf-down"`
		} `xml:"interface-address"`
	} `xml:"address-family"`
}

// readInterfaces takes addresses, so that a router whose table is missing is still known, and the names of filters.
func (rd *reader) readInterfaces(file string, text []byte, owner string) error {
	dec := xml.NewDecoder(bytes.NewReader(text))
	// The text is UTF-8 by now, whatever it declares.
	dec.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	for {
		token, err := dec.Token()
		line, _ := dec.InputPos()
		at := textfile.Pos{File: file, Line: line}
		start, _ := token.(xml.StartElement)
		switch start.Name.Local {
		case "router":
			for _, attribute := range start.Attr {
				if attribute.Name.Local == "name" {
					owner = attribute.Value
				}
			}
		case "logical-interface":
			var unit logicalInterface
			if err = dec.DecodeElement(&unit, &start); err == nil {
				rd.router(owner, at).addInterface(&unit)
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		if syntax, ok := errors.AsType[*xml.SyntaxError](err); ok {
			return textfile.Pos{File: file, Line: syntax.Line}.Errorf("this is not XML: %s", syntax.Msg).WithFix("the file may be cut short")
		}
		if err != nil {
			return at.Wrap(err)
		}
	}
}

func (r *router) addInterface(unit *logicalInterface) {
	name := textfile.Printable(strings.TrimSpace(unit.Name))
	input, output := unit.Input, unit.Output
	for _, family := range unit.Families {
		input, output = cmp.Or(input, family.Input), cmp.Or(output, family.Output)
		for _, address := range family.Addresses {
			local, err := netip.ParseAddr(strings.TrimSpace(address.Local))
			if err != nil || address.Down != nil || name == "" {
				continue
			}
			r.AddAddress(name, local.WithZone(""))
			// Junos leaves out a subnet's trailing zeros, so only its length is taken.
			_, length, _ := strings.Cut(strings.TrimSpace(address.Subnet), "/")
			if subnet, err := netip.ParsePrefix(local.String() + "/" + length); err == nil {
				r.AddSubnet(name, subnet)
			}
		}
	}
	if name == "" || strings.HasPrefix(name, "lo0.") {
		return
	}
	if input = strings.TrimSpace(input); input != "" {
		r.doubts[name] = "the filter " + input + " on " + name + " is not modelled"
	}
	if output = strings.TrimSpace(output); output != "" {
		r.leaving[name] = "the filter " + output + " on " + name + " is not modelled"
	}
}
