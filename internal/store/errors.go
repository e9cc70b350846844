package store

import "github.com/signmill/signmill/fault"

// Changed is the error for an object that is not the version that was asked for.
func Changed(ref Ref) error {
	return fault.New(fault.SourceChanged, "%s: the object has been replaced", ref).WithHint("submit it again to work on the new version")
}

// Exists is the error for a create-only write to a key that is taken.
func Exists(ref Ref) error {
	return fault.New(fault.DestinationExists, "%s already exists", ref).WithHint("choose another destination, or pass --overwrite")
}

// Outside is the error for a file that is in none of the folders that the config names.
func Outside(ref Ref) error {
	return fault.New(fault.Forbidden, "%s is outside the folders that jobs may reach", ref).WithHint("add its folder to folders in the config")
}
