package store

import (
	"slices"
	"time"
)

// S3Config says where the S3 service is. The zero value takes everything from the environment.
type S3Config struct {
	Endpoint  string        `yaml:"endpoint,omitempty"`   // a URL; else AWS_ENDPOINT_URL; else Amazon S3
	Region    string        `yaml:"region,omitempty"`     // else AWS_REGION
	PathStyle bool          `yaml:"path_style,omitempty"` // put the bucket in the path even for Amazon; other hosts always get that
	CAFile    string        `yaml:"ca_file,omitempty"`    // PEM roots to trust besides the system's; else AWS_CA_BUNDLE
	Timeout   time.Duration `yaml:"timeout,omitempty"`    // how long a connection may stay silent; else a minute

	// These replace the AWS credential chain. A config file cannot set them.
	AccessKey string `yaml:"-" json:"-"`
	SecretKey string `yaml:"-" json:"-"`
}

// Folders lists the folders that jobs may reach. Each ref ends with a slash.
type Folders struct {
	Shared []Ref  // people's folders, which must exist
	Own    []Ref  // the log's and the staging folder, which are made when they are needed
	Inner  []Ref  // tenants' and schedules' folders: as Shared, unless another folder holds them
	State  string // the path of the folder for objects' metadata
}

// Innermost returns the deepest of the folders that holds a file, or is that folder.
func (f Folders) Innermost(ref Ref) (folder Ref, found bool) {
	for _, candidate := range slices.Concat(f.Shared, f.Own, f.Inner) {
		if candidate.Holds(ref.Join("")) && (!found || folder.Holds(candidate)) {
			folder, found = candidate, true
		}
	}
	return folder, found
}
