package config

// Revocation steers the collection of OCSP responses and CRLs, for level B-LT and above.
type Revocation struct {
	MaxCRLMiB    int64    `yaml:"max_crl_mib,omitempty"`                 // the largest CRL to fetch
	TrustAnchors []string `yaml:"trust_anchors,omitempty" config:"path"` // files of certificates at which a chain ends
}

const (
	defaultMaxCRLMiB = 16
	mostMaxCRLMiB    = 1024
)
