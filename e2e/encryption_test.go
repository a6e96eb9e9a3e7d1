package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

func encryptionKeys(keys ...string) string {
	return harness.Set("encryption.keys", append([]string{}, keys...))
}

func TestEncryptionHidesBodiesHeadersURLsAndTags(t *testing.T) {
	t.Parallel()
	for name, keys := range map[string][]string{"with a key": {harness.Key()}, "without": nil} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			origin, memcached := harness.NewOrigin(t), startMemcached(t)
			node := harness.Start(t, origin, encryptionKeys(keys...), harness.Memcached(memcached.Addr()), `disk.size = "8MiB"`)
			harness.WaitSharing(t, node)
			var secrets []string
			for _, size := range []int{bucketBody, blockBody, chunkedBody} {
				path, body, field, tag := fmt.Sprint("/path-", size), fmt.Sprint("body-", size), fmt.Sprint("field-", size), fmt.Sprint("tag-", size)
				origin.Reply(path, strings.Repeat(body, size/len(body)), "X-Note: "+field, "Surrogate-Key: "+tag)
				node.Get(path).Stored()
				secrets = append(secrets, path, body, field, tag)
			}
			node.Purge(harness.Purge{Tags: []string{"purged-tag"}, URLs: []string{harness.URL("/purged-path")}})
			node.WaitWritten("memcached")
			node.Stop()

			// Without a key each secret is found, which shows that the search works.
			wantHidden := func(place string, contents map[string]string, secrets ...string) {
				all := fmt.Sprint(contents)
				for _, secret := range secrets {
					if found := strings.Contains(all, secret); found != (keys == nil) {
						t.Errorf("%s has %q: %t", place, secret, found)
					}
				}
			}
			wantHidden("Memcached", harness.MemcachedItems(t, memcached.Addr()), secrets...)
			wantHidden("data_dir", node.ReadData(), append(secrets, "purged-tag", "/purged-path")...)
			node.Start()
			node.Get(secrets[len(secrets)-4]).HitIn("disk")
		})
	}
}

func TestEncryptionKeysRotateWithoutLosingTheCacheOrAPurge(t *testing.T) {
	t.Parallel()
	for name, apply := range map[string]func(*harness.Node, ...string){"reload": (*harness.Node).Reload, "restart": (*harness.Node).Restart} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			old, next := harness.Key(), harness.Key()
			node, pages, purged := stockedNode(t, encryptionKeys(old))
			node.Start()

			apply(node, encryptionKeys(old, next))
			apply(node, encryptionKeys(next, old))
			pages.FetchPart(node, 0, pages.Count/2).WantAllIn("disk")
			node.Restart(encryptionKeys(next))

			// What was read meanwhile has moved to the new key, and the rest is under an unknown one.
			pages.FetchPart(node, 0, pages.Count/2).WantAllIn("disk")
			pages.FetchPart(node, pages.Count/2, pages.Count).WantNoHit()
			node.Restart(encryptionKeys(next, old))
			purged.Look(node).WantNoHit()
		})
	}
}

func TestDataUnderAnUnknownKeyOrNoneIsAMiss(t *testing.T) {
	t.Parallel()
	for name, keys := range map[string][2][]string{
		"another key": {{harness.Key()}, {harness.Key()}}, "the key removed": {{harness.Key()}, nil}, "a first key": {nil, {harness.Key()}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			node, pages, purged := stockedNode(t, encryptionKeys(keys[0]...))
			node.Restart(encryptionKeys(keys[1]...))
			purged.Look(node).WantNoHit()
			pages.Fetch(node).WantNoHit()
			node.Restart()
			pages.Look(node).WantAllIn("disk")
		})
	}
}

func TestEncryptionKeysRotateAcrossACluster(t *testing.T) {
	t.Parallel()
	old, next := harness.Key(), harness.Key()
	origin, _, cluster := sharingCluster(t, 2, encryptionKeys(old))
	a, b := cluster.Nodes[0], cluster.Nodes[1]
	before := harness.NewStock(t, origin, "before", 3, bucketBody, blockBody, chunkedBody)
	midway := harness.NewStock(t, origin, "midway", 3, bucketBody, blockBody, chunkedBody)
	after := harness.NewStock(t, origin, "after", 3, bucketBody, blockBody, chunkedBody)
	share(a, before)

	b.Reload(encryptionKeys(old, next))
	a.Reload(encryptionKeys(next, old))
	share(a, midway, after)
	before.Look(b).WantAllIn("memcached")
	midway.Look(b).WantAllIn("memcached")

	b.Reload(encryptionKeys(next, old))
	harness.WaitSharing(t, a, b)
	a.Reload(encryptionKeys(next))
	b.Reload(encryptionKeys(next))
	after.Look(b).WantAllIn("memcached")

	stranger := cluster.Add(encryptionKeys(harness.Key()))
	cluster.WaitFormed()
	after.Fetch(stranger).WantNoHit()
}
