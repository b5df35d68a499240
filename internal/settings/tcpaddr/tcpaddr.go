// Package tcpaddr reads the HOST:PORT of a serial device server.
package tcpaddr

import (
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
)

// Parse checks an address and returns its one spelling. It looks up no name.
func Parse(text string) (string, error) {
	host, portText, err := net.SplitHostPort(text)
	if err != nil || strings.Contains(text, "/") {
		return "", fmt.Errorf("the address %q is not HOST:PORT, such as 192.0.2.7:4001 or [2001:db8::7]:4001", text)
	}
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil || port == 0 {
		return "", fmt.Errorf("the port of the address %q is not a number from 1 to 65535", text)
	}
	// An empty or unspecified host would quietly mean this machine.
	if ip, err := netip.ParseAddr(host); err == nil && !ip.Unmap().IsUnspecified() && (ip.Zone() == "" || isName(ip.Zone())) {
		host = ip.String()
	} else if isName(host) && !endsInNumber(host) {
		host = strings.ToLower(host)
	} else {
		return "", fmt.Errorf("the host of the address %q is neither a machine's name nor its IP address", text)
	}
	return net.JoinHostPort(host, strconv.FormatUint(port, 10)), nil
}

func isName(name string) bool {
	const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"
	for label := range strings.SplitSeq(strings.TrimSuffix(name, "."), ".") {
		if label == "" || len(label) > 63 || label[0] == '-' || strings.Trim(label, letters) != "" {
			return false
		}
	}
	return len(name) <= 254
}

// endsInNumber spots a mistyped IP address. The C library would read 10.1.7 or 010.0.0.1 as some other machine.
func endsInNumber(name string) bool {
	name = strings.ToLower(strings.TrimSuffix(name, "."))
	last := name[strings.LastIndexByte(name, '.')+1:]
	if digits, ok := strings.CutPrefix(last, "0x"); ok {
		return strings.Trim(digits, "0123456789abcdef") == ""
	}
	return strings.Trim(last, "0123456789") == ""
}
