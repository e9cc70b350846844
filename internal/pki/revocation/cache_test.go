package revocation

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
)

func TestCacheIsBounded(t *testing.T) {
	var c cache
	now := time.Now()
	const limit = 1 << 20
	large := entry{data: formats.ValidationData{CRLs: [][]byte{make([]byte, limit/4)}}, until: now.Add(time.Hour)}
	for i := range 10 {
		c.store(fmt.Sprint(i), large, now, limit)
	}
	if _, ok := c.entries["9"]; !ok || len(c.entries) != 3 || c.size != 3*large.size() {
		t.Errorf("%d entries in %d bytes", len(c.entries), c.size)
	}
}

func TestPanicFailsOnlyItsCallers(t *testing.T) {
	_, err := new(Collector).cached(t.Context(), "key", 0, func(context.Context) (entry, error) { panic("in a parser") })
	if fault.CodeOf(err) != fault.Internal {
		t.Errorf("got %v", err)
	}
}
