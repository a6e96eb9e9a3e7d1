package config

import (
	"slices"
	"strings"
)

// needsRestart reports whether a reload cannot apply a key.
func needsRestart(key string) bool {
	switch table, _, _ := strings.Cut(key, "."); table {
	case "listen", "data_dir", "namespace", "hit_lane", "proxy_protocol", "stop_timeout", "memory", "disk", "memcached", "clients":
		return true
	case "cluster":
		return key != "cluster.keys" && key != "cluster.join"
	}
	return slices.Contains([]string{
		"admin.listen", "tls.listen", "purge.ledger_size", "purge.ack_timeout", "log.level", "log.format",
	}, key)
}

// RestartKeys returns, sorted, the keys that differ and that a reload cannot apply.
func RestartKeys(running, next *Config) []string {
	var keys []string
	after := next.settings()
	for key, before := range running.settings() {
		// The default follows the origin, whose change is no reason for a restart.
		if key == "data_dir" && running.defaultDataDir && next.defaultDataDir {
			continue
		}
		if needsRestart(key) && running.printValue(before) != next.printValue(after[key]) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}
