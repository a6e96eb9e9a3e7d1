// Package proxyproto reads the header with which a load balancer names the
// client of a connection: the PROXY protocol, versions 1 and 2.
//
// Version 1 is a line of at most 107 bytes:
//
//	PROXY TCP4|TCP6 source destination source-port destination-port CRLF
//	PROXY UNKNOWN [anything] CRLF
//
// Version 2 is binary and big-endian:
//
//	12 bytes  signature
//	1         version (2) and command (0 LOCAL, 1 PROXY), four bits each
//	1         family (1 IPv4, 2 IPv6, 3 Unix) and transport (1 stream, 2 datagram), 0 if unspecified
//	2         length of the rest
//	…         source and destination addresses, source and destination ports, then extensions
package proxyproto

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"strings"
)

const (
	signature    = "\r\n\r\n\x00\r\nQUIT\n"
	shortestLine = len("PROXY UNKNOWN\r\n")
	longestLine  = 107
)

// Read consumes exactly one header and returns the client's address. That is
// the zero value if the sender speaks for itself, as in a health check, or for
// a client that has no TCP address. The caller bounds the time that it takes.
func Read(r io.Reader) (netip.AddrPort, error) {
	client, err := read(r)
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("PROXY protocol: %w", err)
	}
	return netip.AddrPortFrom(client.Addr().Unmap(), client.Port()), nil
}

func read(r io.Reader) (netip.AddrPort, error) {
	start := make([]byte, shortestLine, longestLine)
	if _, err := io.ReadFull(r, start); err != nil {
		return netip.AddrPort{}, err
	}
	switch {
	case bytes.HasPrefix(start, []byte("PROXY ")):
		return readLine(r, start)
	case bytes.HasPrefix(start, []byte(signature)):
		return readBinary(r, start)
	}
	return netip.AddrPort{}, errors.New("the connection does not start with a header")
}

// extend reads n more bytes into b's spare capacity.
func extend(r io.Reader, b []byte, n int) ([]byte, error) {
	_, err := io.ReadFull(r, b[len(b):len(b)+n])
	return b[:len(b)+n], midway(err)
}

func midway(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func readLine(r io.Reader, line []byte) (_ netip.AddrPort, err error) {
	for bytes.IndexByte(line, '\n') < 0 {
		// The line has at least its CRLF to come, so two bytes never reach past it.
		step := 2
		if line[len(line)-1] == '\r' {
			step = 1
		}
		if len(line)+step > longestLine {
			return netip.AddrPort{}, fmt.Errorf("the line is longer than %d bytes", longestLine)
		}
		if line, err = extend(r, line, step); err != nil {
			return netip.AddrPort{}, err
		}
	}
	text, ended := strings.CutSuffix(string(line), "\r\n")
	if client, ok := parseLine(text); ended && ok {
		return client, nil
	}
	return netip.AddrPort{}, fmt.Errorf("malformed line %q", line)
}

func parseLine(line string) (netip.AddrPort, bool) {
	words := strings.Split(line, " ")
	if words[1] == "UNKNOWN" {
		return netip.AddrPort{}, true
	}
	if len(words) != 6 || words[1] != "TCP4" && words[1] != "TCP6" {
		return netip.AddrPort{}, false
	}
	source, sourceOK := parseEnd(words[2], words[4], words[1] == "TCP4")
	_, destinationOK := parseEnd(words[3], words[5], words[1] == "TCP4")
	return source, sourceOK && destinationOK
}

func parseEnd(address, port string, v4 bool) (netip.AddrPort, bool) {
	addr, addrErr := netip.ParseAddr(address)
	number, portErr := strconv.ParseUint(port, 10, 16)
	ok := addrErr == nil && portErr == nil && addr.Is4() == v4 && addr.Zone() == "" && (port[0] != '0' || port == "0")
	return netip.AddrPortFrom(addr, uint16(number)), ok
}

func readBinary(r io.Reader, fixed []byte) (client netip.AddrPort, err error) {
	const (
		local, proxy = 0x20, 0x21
		tcp4, tcp6   = 0x11, 0x21
	)
	if fixed, err = extend(r, fixed, 1); err != nil {
		return client, err
	}
	command, protocol, left := fixed[12], fixed[13], int(binary.BigEndian.Uint16(fixed[14:]))
	switch {
	case command == local:
	case command != proxy:
		return client, fmt.Errorf("unknown version or command %#02x", command)
	case protocol>>4 > 3 || protocol&15 > 2:
		return client, fmt.Errorf("unknown family or transport %#02x", protocol)
	case protocol == tcp4 || protocol == tcp6:
		size := 4
		if protocol == tcp6 {
			size = 16
		}
		if left -= 2*size + 4; left < 0 {
			return client, errors.New("the header is too short for its addresses")
		}
		ends, err := extend(r, fixed[len(fixed):], 2*size+4)
		if err != nil {
			return client, err
		}
		addr, _ := netip.AddrFromSlice(ends[:size])
		client = netip.AddrPortFrom(addr, binary.BigEndian.Uint16(ends[2*size:]))
	}
	_, err = io.CopyN(io.Discard, r, int64(left))
	return client, midway(err)
}
