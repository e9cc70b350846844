package cli

import (
	"os"
	"runtime/debug"
)

// CollectLess trades memory for speed in a server whose heap is a few megabytes, where the
// collector would otherwise run all the time. GOGC in the environment overrides it.
func CollectLess() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(400)
	}
}
