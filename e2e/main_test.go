// Package e2e tests the built binary from the outside, through the harness.
package e2e

import (
	"testing"

	"github.com/terrace-cache/terrace/e2e/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
