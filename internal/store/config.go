package store

import "time"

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
