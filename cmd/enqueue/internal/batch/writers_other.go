//go:build !linux

package batch

// isOpenForWriting is false where the system does not tell.
func isOpenForWriting(string) bool { return false }
