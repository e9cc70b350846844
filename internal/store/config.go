package store

import (
	"cmp"
	"time"
)

// S3Config says where the S3 service is. The zero value takes everything from the environment.
type S3Config struct {
	Endpoint   string        `yaml:"endpoint,omitempty"`   // a URL; else AWS_ENDPOINT_URL; else Amazon S3
	Region     string        `yaml:"region,omitempty"`     // else AWS_REGION; a bucket's own answer overrides it
	PathStyle  bool          `yaml:"path_style,omitempty"` // put the bucket in the path even for Amazon; other hosts always get that
	CAFile     string        `yaml:"ca_file,omitempty"`    // PEM roots to trust besides the system's; else AWS_CA_BUNDLE
	Timeout    time.Duration `yaml:"timeout,omitempty"`    // how long a connection may stay silent; else a minute
	Profile    string        `yaml:"profile,omitempty"`    // of the AWS shared files; else the AWS credential chain
	Encryption string        `yaml:"encryption,omitempty"` // server-side: none, s3 or kms; else the bucket's default
	KMSKey     string        `yaml:"kms_key,omitempty"`    // a key's ARN, id or alias; else Amazon's own key

	// PublicEndpoint is the URL that presigned addresses name, if clients cannot reach Endpoint.
	PublicEndpoint string `yaml:"public_endpoint,omitempty"`

	// CopyTags and CopyMetadata give an output the tags or the metadata of its source.
	CopyTags     bool `yaml:"copy_tags,omitempty"`
	CopyMetadata bool `yaml:"copy_metadata,omitempty"`

	Buckets map[string]*S3Bucket `yaml:"buckets,omitempty"`

	// These replace the AWS credential chain. A config file cannot set them.
	AccessKey string `yaml:"-" json:"-"`
	SecretKey string `yaml:"-" json:"-"`
}

// S3Bucket holds the settings in which one bucket differs from the rest of an [S3Config].
type S3Bucket struct {
	Endpoint   string `yaml:"endpoint,omitempty"`
	Region     string `yaml:"region,omitempty"`
	CAFile     string `yaml:"ca_file,omitempty"`
	Profile    string `yaml:"profile,omitempty"`
	Encryption string `yaml:"encryption,omitempty"`
	KMSKey     string `yaml:"kms_key,omitempty"`

	PublicEndpoint string `yaml:"public_endpoint,omitempty"`

	// CheckThenWrite allows writes to a bucket that has no conditional ones. Each is preceded by a
	// look at the key, and an object that arrives between the two is replaced.
	CheckThenWrite bool `yaml:"check_then_write,omitempty"`
}

// The values of Encryption.
const (
	NoEncryption  = "none" // ask for none, which leaves the bucket's default
	S3Encryption  = "s3"   // SSE-S3
	KMSEncryption = "kms"  // SSE-KMS
)

// For returns the settings that apply to one bucket.
func (c S3Config) For(bucket string) S3Config {
	own := c.Buckets[bucket]
	if own == nil {
		return c
	}
	if own.Endpoint != "" { // the common public address is that of another server
		c.Endpoint, c.PublicEndpoint = own.Endpoint, ""
	}
	c.PublicEndpoint = cmp.Or(own.PublicEndpoint, c.PublicEndpoint)
	c.Region = cmp.Or(own.Region, c.Region)
	c.CAFile = cmp.Or(own.CAFile, c.CAFile)
	c.Profile = cmp.Or(own.Profile, c.Profile)
	if own.Encryption != "" || own.KMSKey != "" {
		c.Encryption = cmp.Or(own.Encryption, c.Encryption)
		c.KMSKey = own.KMSKey
	}
	return c
}

// ChecksThenWrites reports whether a bucket has [S3Bucket.CheckThenWrite] set.
func (c S3Config) ChecksThenWrites(bucket string) bool {
	return c.Buckets[bucket] != nil && c.Buckets[bucket].CheckThenWrite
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
	ref = ref.Join("")
	for _, kind := range [][]Ref{f.Shared, f.Own, f.Inner} {
		for _, candidate := range kind {
			if candidate.Holds(ref) && (!found || folder.Holds(candidate)) {
				folder, found = candidate, true
			}
		}
	}
	return folder, found
}
