package proxy

import (
	"encoding/binary"
	"hash/maphash"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/terrace-cache/terrace/internal/object"
)

// maxVariants bounds the responses of one URL. The oldest makes room for the
// next, so that a flood of variants cannot keep the real ones out.
const maxVariants = 64

// markerLocks serialise the changes to each URL's Variants marker.
type markerLocks [64]sync.Mutex

// markVariant lists a response in the marker at its URL's key, through which lookups find it.
//
// The marker's body is, oldest first, what each variant's key adds to the
// URL's: its length as a uvarint, and then its bytes.
func (x *exchange) markVariant(variant *object.Meta) {
	key := x.plan.Key
	lock := &x.proxy.markers[maphash.Bytes(seed, key)%uint64(len(x.proxy.markers))]
	lock.Lock()
	defer lock.Unlock()

	marker := &object.Object{Meta: object.Meta{
		Kind: object.Variants, Key: string(key), Vary: variant.Vary, Priority: variant.Priority,
		Fetched: variant.Fetched, Expires: variant.Expires,
	}}
	suffix := strings.TrimPrefix(variant.Key, marker.Key)
	var suffixes []string
	if old := x.get(key, nearby).Object; old != nil {
		defer old.Release()
		if old.Kind == object.Variants && old.Vary == variant.Vary {
			suffixes = variantsOf(old)
			if old.Expires >= variant.Expires && slices.Contains(suffixes, suffix) {
				return
			}
			marker.Fetched, marker.Expires = old.Fetched, max(old.Expires, variant.Expires)
		}
	}

	suffixes = append(slices.DeleteFunc(suffixes, func(listed string) bool { return listed == suffix }), suffix)
	for ; len(suffixes) > maxVariants; suffixes = suffixes[1:] {
		x.store.Delete(marker.Key + suffixes[0])
	}
	var list []byte
	for _, listed := range suffixes {
		list = append(binary.AppendUvarint(list, uint64(len(listed))), listed...)
	}
	marker.ID, marker.Size = object.NewID(), int64(len(list))
	marker.SetBody(&object.Body{Bytes: list})
	x.store.Put(marker)
}

// variantsOf returns what a marker lists.
func variantsOf(marker *object.Object) (suffixes []string) {
	body := marker.Body()
	defer runtime.KeepAlive(body)
	for list := body.Bytes; len(suffixes) < maxVariants; {
		length, n := binary.Uvarint(list)
		if n <= 0 || length > uint64(len(list)-n) {
			break
		}
		suffixes, list = append(suffixes, string(list[n:][:length])), list[n+int(length):]
	}
	return suffixes
}
