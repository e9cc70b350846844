package s3

import (
	"cmp"
	"net"
	"net/url"
	"os"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/encrypt"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// attempts is how often a request is tried. Longer outages are for the queue to wait out.
const attempts = 3

// service is an endpoint, with the credentials and settings for it.
type service struct {
	host         string
	public       *url.URL // what presigned URLs name
	options      minio.Options
	distance     distanceMeter
	signPayloads bool               // neither TLS nor loopback protects a request's body
	encryption   encrypt.ServerSide // nil leaves it to the bucket
}

func newService(c store.S3Config) (*service, error) {
	address := cmp.Or(c.Endpoint, os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"), "https://s3.amazonaws.com")
	endpoint, err := parseEndpoint("endpoint", address)
	if err != nil {
		return nil, err
	}
	public, err := parseEndpoint("public_endpoint", cmp.Or(c.PublicEndpoint, address))
	if err != nil {
		return nil, err
	}
	secure := endpoint.Scheme == "https"
	loopback := endpoint.Hostname() == "localhost" || net.ParseIP(endpoint.Hostname()).IsLoopback()
	region := cmp.Or(c.Region, os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"))
	s := &service{
		host:         endpoint.Host,
		public:       public,
		signPayloads: !secure && !loopback,
		options:      minio.Options{Creds: newCredentials(c, region), Secure: secure, Region: cmp.Or(region, defaultRegion), MaxRetries: attempts},
	}
	if c.PathStyle {
		s.options.BucketLookup = minio.BucketLookupPath
	}
	s.distance.next, err = newTransport(c, secure)
	if err != nil {
		return nil, err
	}
	s.options.Transport = &s.distance
	s.encryption, err = newEncryption(c)
	if err != nil {
		return nil, err
	}
	_, err = s.connect(s.options.Region)
	return s, err
}

func parseEndpoint(setting, address string) (*url.URL, error) {
	u, err := url.Parse(address)
	if err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != "" && u.User == nil && strings.Trim(u.Path, "/") == "" {
		return u, nil
	}
	// The value is not repeated, because a wrong one may hold a password.
	return nil, fault.New(fault.InvalidConfig, "the S3 %s is not a URL of a scheme and a host alone", setting).
		WithHint("write it as https://s3.example.com or http://127.0.0.1:9000, with no bucket or password")
}

func newEncryption(c store.S3Config) (encrypt.ServerSide, error) {
	switch {
	case c.Encryption == store.KMSEncryption:
		return encrypt.NewSSEKMS(c.KMSKey, nil)
	case c.KMSKey != "":
		return nil, fault.New(fault.InvalidConfig, "the S3 kms_key would not be used").WithHint("set encryption: kms beside it")
	case c.Encryption == store.S3Encryption:
		return encrypt.NewSSE(), nil
	case c.Encryption == "" || c.Encryption == store.NoEncryption:
		return nil, nil
	}
	return nil, fault.New(fault.InvalidConfig, "the S3 encryption is %q", c.Encryption).WithHint("set it to s3, kms or none")
}

// connect returns a client that signs its requests for a region. All share one pool of connections.
func (s *service) connect(region string) (*minio.Core, error) {
	options := s.options
	options.Region = region
	core, err := minio.NewCore(s.host, &options)
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "the S3 endpoint: %w", err)
	}
	return core, nil
}

// presigner returns a client for the public address. It only signs, and makes no request.
func (s *service) presigner(region string) (*minio.Client, error) {
	options := s.options
	options.Region, options.Secure = region, s.public.Scheme == "https"
	client, err := minio.New(s.public.Host, &options)
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "the S3 public_endpoint: %w", err)
	}
	return client, nil
}
