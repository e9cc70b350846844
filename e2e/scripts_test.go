// Package e2e tests the built programs together, on real Redis, S3 and SoftHSM2.
package e2e

import (
	"testing"

	"github.com/signmill/signmill/internal/testkit/teststack"
)

func TestScripts(t *testing.T) { teststack.Scripts(t, "testdata") }
