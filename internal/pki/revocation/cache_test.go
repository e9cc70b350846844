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
	large := entry{formats.ValidationData{CRLs: [][]byte{make([]byte, maxCacheBytes/4)}}, now.Add(time.Hour)}
	for i := range 10 {
		c.store(fmt.Sprint(i), large, now)
	}
	if _, ok := c.lookup("9", now); !ok || len(c.entries) != 3 || c.size != 3*large.size() {
		t.Errorf("%d entries in %d bytes", len(c.entries), c.size)
	}
}

func TestPanicFailsOnlyItsCallers(t *testing.T) {
	_, err := new(cache).get(t.Context(), "key", time.Now(), func(context.Context) (entry, error) { panic("in a parser") })
	if fault.CodeOf(err) != fault.Internal {
		t.Errorf("got %v", err)
	}
}
