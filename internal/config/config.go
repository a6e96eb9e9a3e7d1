package config

import (
	"net/netip"
	"time"
)

// Size is a number of bytes.
type Size int64

// Duration is a length of time.
type Duration time.Duration

// Std returns the duration as the standard library's type.
func (d Duration) Std() time.Duration { return time.Duration(d) }

// Secret is a token or key. After Load it holds the value itself, not env:NAME or file:PATH.
type Secret string

// Networks is a set of addresses.
type Networks []netip.Prefix

// Contains reports whether addr is in the set.
func (n Networks) Contains(addr netip.Addr) bool {
	addr = addr.Unmap().WithZone("")
	for _, prefix := range n {
		if prefix.Contains(addr) {
			return true
		}
	}
	return false
}

// Config is a node's effective configuration.
type Config struct {
	Listen         string   `toml:"listen"`
	Origin         string   `toml:"origin"`
	DataDir        string   `toml:"data_dir"`
	Namespace      string   `toml:"namespace"`
	TrustedProxies Networks `toml:"trusted_proxies"`
	ProxyProtocol  bool     `toml:"proxy_protocol"`
	HitLane        bool     `toml:"hit_lane"`
	StopTimeout    Duration `toml:"stop_timeout"`

	Memory      Memory      `toml:"memory"`
	Disk        Disk        `toml:"disk"`
	Memcached   Memcached   `toml:"memcached"`
	Cluster     Cluster     `toml:"cluster"`
	Encryption  Encryption  `toml:"encryption"`
	Cache       Cache       `toml:"cache"`
	Compression Compression `toml:"compression"`
	Upstream    Upstream    `toml:"upstream"`
	Clients     Clients     `toml:"clients"`
	Purge       Purge       `toml:"purge"`
	Admin       Admin       `toml:"admin"`
	TLS         TLS         `toml:"tls"`
	Log         Log         `toml:"log"`
	Sites       []Site      `toml:"site"`
	Rules       []Rule      `toml:"rule"`

	// references maps a secret to the env:NAME or file:PATH that it came from.
	references map[Secret]string
	// masked names the keys whose value was the mask that TOML prints.
	masked []string
	// defaultDataDir is true if the loader chose DataDir.
	defaultDataDir bool
}

// Memory is the [memory] table.
type Memory struct {
	Size       Size `toml:"size"`
	MaxObjects int  `toml:"max_objects"`
}

// Disk is the [disk] table.
type Disk struct {
	Size             Size     `toml:"size"`
	Checkpoint       Duration `toml:"checkpoint"`
	RegionSize       Size     `toml:"region_size"`
	CleanRegions     int      `toml:"clean_regions"`
	BlockSize        Size     `toml:"block_size"`
	BigHashPercent   int      `toml:"bighash_percent"`
	BigHashMaxItem   Size     `toml:"bighash_max_item"`
	BucketSize       Size     `toml:"bucket_size"`
	BloomBytes       int      `toml:"bloom_bytes"`
	Workers          int      `toml:"workers"`
	AdmitProbability float64  `toml:"admit_probability"`
	DirectIO         bool     `toml:"direct_io"`
}

// Memcached is the [memcached] table.
type Memcached struct {
	Servers   []string `toml:"servers"`
	Timeout   Duration `toml:"timeout"`
	LeaseWait Duration `toml:"lease_wait"`
	MaxObject Size     `toml:"max_object"`
}

// Cluster is the [cluster] table.
type Cluster struct {
	Name           string   `toml:"name"`
	Listen         string   `toml:"listen"`
	Advertise      string   `toml:"advertise"`
	Join           []string `toml:"join"`
	Keys           Keys     `toml:"keys"`
	CatchupTimeout Duration `toml:"catchup_timeout"`
	ForgetAfter    Duration `toml:"forget_after"`
}

// Keys are base64 keys, of which the first encrypts and all decrypt.
type Keys []Secret

// Encryption is the [encryption] table.
type Encryption struct {
	Keys Keys `toml:"keys"`
}

// Cache is the [cache] table.
type Cache struct {
	DefaultTTL Duration `toml:"default_ttl"`
	// SetCookie is "bypass", "strip" or "store".
	SetCookie string `toml:"set_cookie"`
	// ClientDirectives is "trusted", "all" or "none".
	ClientDirectives string `toml:"client_directives"`
}

// Compression is the [compression] table.
type Compression struct {
	// Encodings are in order of preference. None turns compression off.
	Encodings []string `toml:"encodings"`
	MinSize   Size     `toml:"min_size"`
	MaxSize   Size     `toml:"max_size"`
	// Types are media types, in which * stands for any text.
	Types []string `toml:"types"`
	// Private also compresses responses that are not stored.
	Private bool `toml:"private"`
}

// Upstream is the [upstream] table: how origins are spoken to. A site can override each key.
type Upstream struct {
	// HostHeader is "auto", "client", "origin", or the name to send.
	HostHeader      string   `toml:"host_header"`
	CA              string   `toml:"ca"`
	ConnectTimeout  Duration `toml:"connect_timeout"`
	ResponseTimeout Duration `toml:"response_timeout"`
	StallTimeout    Duration `toml:"stall_timeout"`
	MaxFetches      int      `toml:"max_fetches"`
	Retries         int      `toml:"retries"`
	HealthPath      string   `toml:"health_path"`
	HealthInterval  Duration `toml:"health_interval"`
}

// Clients is the [clients] table.
type Clients struct {
	MaxConnections int      `toml:"max_connections"`
	HeaderTimeout  Duration `toml:"header_timeout"`
	IdleTimeout    Duration `toml:"idle_timeout"`
	StallTimeout   Duration `toml:"stall_timeout"`
	DrainTimeout   Duration `toml:"drain_timeout"`
}

// Purge is the [purge] table.
type Purge struct {
	Allow      Networks `toml:"allow"`
	Token      Secret   `toml:"token"`
	AckTimeout Duration `toml:"ack_timeout"`
	LedgerSize int      `toml:"ledger_size"`
	// GetPath, such as "/purge", turns on nginx's GET /purge/….
	GetPath string `toml:"get_path"`
}

// Admin is the [admin] table.
type Admin struct {
	Listen string `toml:"listen"`
	Token  Secret `toml:"token"`
}

// TLS is the [tls] table.
type TLS struct {
	Listen string `toml:"listen"`
	Cert   string `toml:"cert"`
	Key    string `toml:"key"`
	// Certificates are further ones, chosen by SNI.
	Certificates []Certificate `toml:"certificate"`
}

// Certificate is one [[tls.certificate]] table.
type Certificate struct {
	Cert string `toml:"cert"`
	Key  string `toml:"key"`
}

// Log is the [log] table.
type Log struct {
	Access string `toml:"access"`
	Level  string `toml:"level"`
	// Format is "auto" (text on a terminal), "text" or "json".
	Format string `toml:"format"`
}

// Site is one [[site]] table. After Load, its Upstream has every key filled in.
type Site struct {
	Name    string   `toml:"name"`
	Hosts   []string `toml:"hosts"`
	Paths   []string `toml:"paths"`
	Origins []string `toml:"origins"`
	Upstream
}

// Rule is one [[rule]] table. A nil duration leaves the origin's.
type Rule struct {
	Name  string   `toml:"name"`
	Hosts []string `toml:"hosts"`
	Paths []string `toml:"paths"`

	TTL                     *Duration `toml:"ttl"`
	MaxTTL                  *Duration `toml:"max_ttl"`
	StaleWhileRevalidate    *Duration `toml:"stale_while_revalidate"`
	MaxStaleWhileRevalidate *Duration `toml:"max_stale_while_revalidate"`
	StaleIfError            *Duration `toml:"stale_if_error"`
	MaxStaleIfError         *Duration `toml:"max_stale_if_error"`
	ErrorTTL                *Duration `toml:"error_ttl"`

	Bypass        bool     `toml:"bypass"`
	BypassCookies []string `toml:"bypass_cookies"`
	BypassHeaders []string `toml:"bypass_headers"`

	DropQuery  []string `toml:"drop_query"`
	KeepQuery  []string `toml:"keep_query"`
	SortQuery  bool     `toml:"sort_query"`
	KeyCookies []string `toml:"key_cookies"`
	KeyHeaders []string `toml:"key_headers"`

	StripCookies []string `toml:"strip_cookies"`
	// SetCookie overrides cache.set_cookie.
	SetCookie string   `toml:"set_cookie"`
	Tags      []string `toml:"tags"`

	SetRequestHeaders     map[string]string `toml:"set_request_headers"`
	RemoveRequestHeaders  []string          `toml:"remove_request_headers"`
	SetResponseHeaders    map[string]string `toml:"set_response_headers"`
	RemoveResponseHeaders []string          `toml:"remove_response_headers"`

	// Priority is "low", "normal" or "high".
	Priority string `toml:"priority"`
}
