package dir

// AsOnAShare makes the store use named drafts, as it does on NFS and SMB, and keep its records
// without hard links.
func (s *Store) AsOnAShare() {
	s.namedDrafts = true
	s.records.withoutLinks = true
}

// AfterStep has a function called after each step of a write. Its error fails the write there.
func (s *Store) AfterStep(f func(step string) error) { s.afterStep = f }
