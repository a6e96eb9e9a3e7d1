package main

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"syscall"

	"github.com/terrace-cache/terrace/internal/config"
)

// adviseOnListener adds what to do to the error of an address that could not be bound.
func adviseOnListener(err error, cfg *config.Config) error {
	var failed *net.OpError
	if !errors.As(err, &failed) || failed.Op != "listen" || failed.Addr == nil {
		return err
	}
	_, failedPort, _ := net.SplitHostPort(failed.Addr.String())
	for _, listener := range cfg.Listeners() {
		host, port, _ := net.SplitHostPort(listener.Address)
		if port != failedPort {
			continue
		}
		other := flagFor(listener.Key) + net.JoinHostPort(host, otherPort(port))
		switch {
		case errors.Is(err, syscall.EADDRINUSE):
			return fmt.Errorf("%w\nanother program has port %s: stop it, or change %s, for example with %s", err, port, listener.Key, other)
		case errors.Is(err, syscall.EACCES):
			return fmt.Errorf("%w\nport %s needs root or CAP_NET_BIND_SERVICE; or change %s, for example with %s", err, port, listener.Key, other)
		}
	}
	return err
}

// otherPort suggests an unprivileged port that ends like the given one: 9080 for 80 or 8080.
func otherPort(port string) string {
	number, _ := strconv.Atoi(port)
	if number/1000 == 9 {
		return strconv.Itoa(number + 1000)
	}
	return strconv.Itoa(9000 + number%1000)
}

// dialable turns an address that listens on every interface into one on loopback.
func dialable(address string) string {
	host, port, err := net.SplitHostPort(address)
	if err == nil && (host == "" || net.ParseIP(host).IsUnspecified()) {
		return net.JoinHostPort("127.0.0.1", port)
	}
	return address
}
