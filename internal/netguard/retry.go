package netguard

import (
	"net/http"
	"strconv"
	"time"
)

// RetryAfter reads the header of that name, which holds seconds or a date (RFC 9110 §10.2.3).
// given is false if the header is absent or is neither.
func RetryAfter(header http.Header) (wait time.Duration, given bool) {
	text := header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(text, 10, 31); err == nil {
		return time.Duration(seconds) * time.Second, true
	}
	if date, err := http.ParseTime(text); err == nil {
		return max(time.Until(date), 0), true
	}
	return 0, false
}
