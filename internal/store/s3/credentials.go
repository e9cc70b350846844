package s3

import (
	"context"
	"os"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

const (
	credentialsTimeout = 30 * time.Second
	renewAhead         = 5 * time.Minute
)

// newCredentials returns the config's keys, those in the environment, or else the AWS SDK's chain.
// minio-go's own chain knows no assume-role profiles, and skips one that fails, so that requests
// are then made as somebody else.
func newCredentials(c store.S3Config, region string) *credentials.Credentials {
	if c.Profile == "" && c.AccessKey != "" {
		return credentials.NewStaticV4(c.AccessKey, c.SecretKey, "")
	}
	id, secret := os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY")
	if c.Profile == "" && id != "" && secret != "" { // the chain's first step, which needs no files read
		return credentials.NewStaticV4(id, secret, os.Getenv("AWS_SESSION_TOKEN"))
	}
	return credentials.New(&sdkChain{profile: c.Profile, region: region})
}

// sdkChain is the AWS SDK's credential chain as a minio-go provider, which is called under a lock.
type sdkChain struct {
	profile, region string
	provider        aws.CredentialsProvider
	current         aws.Credentials
}

func (c *sdkChain) IsExpired() bool { return !c.current.HasKeys() || c.current.Expired() }

func (c *sdkChain) Retrieve() (credentials.Value, error) { return c.RetrieveWithCredContext(nil) }

func (c *sdkChain) RetrieveWithCredContext(*credentials.CredContext) (credentials.Value, error) {
	ctx, cancel := context.WithTimeout(context.Background(), credentialsTimeout)
	defer cancel()
	if err := c.load(ctx); err != nil {
		return credentials.Value{}, fault.New(fault.InvalidConfig, "the AWS settings: %w", err).
			WithHint("check the profile's name, and the AWS config and credentials files")
	}
	fresh, err := c.provider.Retrieve(ctx)
	if err != nil && c.current.HasKeys() { // a moment's trouble must not fail every job for good
		return credentials.Value{}, fault.New(fault.StoreUnavailable, "the S3 credentials have expired and could not be renewed: %w", err)
	}
	if err != nil {
		return credentials.Value{}, fault.New(fault.AccessDenied, "there are no S3 credentials: %w", err).
			WithHint("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or AWS_PROFILE, or give the machine a role")
	}
	c.current = fresh
	return credentials.Value{
		AccessKeyID: fresh.AccessKeyID, SecretAccessKey: fresh.SecretAccessKey, SessionToken: fresh.SessionToken, SignerType: credentials.SignatureV4,
	}, nil
}

func (c *sdkChain) load(ctx context.Context) error {
	if c.provider != nil {
		return nil
	}
	settings, err := awsconfig.LoadDefaultConfig(ctx,
		awsconfig.WithSharedConfigProfile(c.profile),
		awsconfig.WithRegion(c.region),
		awsconfig.WithDefaultRegion(defaultRegion),
		awsconfig.WithCredentialsCacheOptions(func(o *aws.CredentialsCacheOptions) { o.ExpiryWindow = renewAhead }),
	)
	if err != nil {
		return err
	}
	c.provider = settings.Credentials
	return nil
}
