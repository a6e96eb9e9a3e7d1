package peers

import (
	"bytes"
	"errors"
	"slices"

	"github.com/hashicorp/memberlist"
)

// installKeys makes a keyring that is in use hold just these keys, with the first as its primary.
func installKeys(ring *memberlist.Keyring, keys [][]byte) error {
	if len(keys) == 0 {
		if len(ring.GetKeys()) > 0 {
			return errors.New("turning encryption off needs a restart")
		}
		return nil
	}
	var err error
	for _, key := range keys {
		err = errors.Join(err, ring.AddKey(key))
	}
	unwanted := func(key []byte) bool {
		return !slices.ContainsFunc(keys, func(wanted []byte) bool { return bytes.Equal(key, wanted) })
	}
	if slices.ContainsFunc(ring.GetKeys(), unwanted) {
		// RemoveKey shifts the keys after its own within a slice that receivers
		// are reading. So the wanted keys move to the front, and the rest go from the end.
		for _, key := range slices.Backward(keys) {
			err = errors.Join(err, ring.UseKey(key))
		}
		for _, key := range slices.Backward(ring.GetKeys()) {
			if unwanted(key) {
				err = errors.Join(err, ring.RemoveKey(key))
			}
		}
	}
	return errors.Join(err, ring.UseKey(keys[0]))
}
