package config

import (
	"net/netip"
	"time"
)

const (
	kib Size = 1 << 10
	mib Size = 1 << 20
	gib Size = 1 << 30

	second = Duration(time.Second)
)

// Default returns the configuration of a node that sets nothing.
func Default() *Config {
	return &Config{
		Listen:      ":8080",
		Namespace:   "default",
		HitLane:     true,
		StopTimeout: 30 * second,
		Memory:      Memory{Size: 256 * mib},
		Disk: Disk{
			Size: gib, Checkpoint: 30 * second, RegionSize: 16 * mib, CleanRegions: 3, BlockSize: 4 * kib,
			BigHashPercent: 10, BigHashMaxItem: kib, BucketSize: 4 * kib, BloomBytes: 8,
			Workers: 2, AdmitProbability: 1,
		},
		Memcached: Memcached{Timeout: second / 10, LeaseWait: 2 * second, MaxObject: 16 * mib},
		Cluster:   Cluster{CatchupTimeout: 5 * second, ForgetAfter: 600 * second},
		Cache:     Cache{SetCookie: "bypass", ClientDirectives: "trusted"},
		Compression: Compression{
			Encodings: []string{"br", "zstd", "gzip"}, MinSize: 256, MaxSize: 8 * mib,
			Types: []string{
				"text/*", "application/javascript", "application/json", "application/xml", "application/wasm",
				"application/*+json", "application/*+xml", "image/svg+xml", "font/ttf", "font/otf",
			},
		},
		Upstream: Upstream{
			HostHeader: "auto", ConnectTimeout: 5 * second, ResponseTimeout: 60 * second, StallTimeout: 60 * second,
			MaxFetches: 4096, Retries: 2, HealthInterval: 5 * second,
		},
		Clients: Clients{
			MaxConnections: 50000, HeaderTimeout: 10 * second, IdleTimeout: 75 * second,
			StallTimeout: 60 * second, DrainTimeout: 20 * second,
		},
		Purge: Purge{
			Allow:      Networks{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")},
			AckTimeout: second / 2, LedgerSize: 1_000_000,
		},
		Admin: Admin{Listen: "127.0.0.1:8081"},
		Log:   Log{Access: "stdout", Level: "info", Format: "auto"},
	}
}
