package config

import (
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"strings"
)

// keyLength is that of an AES-256 key.
const keyLength = 32

// NewKey returns a random key, as cluster.keys and encryption.keys take it.
func NewKey() Secret {
	key := make([]byte, keyLength)
	_, _ = rand.Read(key) // It never fails.
	return Secret(base64.StdEncoding.EncodeToString(key))
}

// Bytes decodes the keys. An error never quotes one.
func (k Keys) Bytes() ([][]byte, error) {
	var keys [][]byte
	for i, text := range k {
		key, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(string(text), "="))
		if err != nil {
			return nil, fmt.Errorf("key %d is not base64; make one with `terrace keygen`", i+1)
		}
		if len(key) != keyLength {
			return nil, fmt.Errorf("key %d has %d bytes, not %d; make one with `terrace keygen`", i+1, len(key), keyLength)
		}
		keys = append(keys, key)
	}
	return keys, nil
}
