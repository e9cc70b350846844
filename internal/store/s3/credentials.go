package s3

import (
	"cmp"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

// newCredentials follows the AWS chain: the environment, the shared file, then the role of the
// pod, container or instance.
func newCredentials(c store.S3Config) *credentials.Credentials {
	if c.AccessKey != "" {
		return credentials.NewStaticV4(c.AccessKey, c.SecretKey, "")
	}
	providers := []credentials.Provider{&credentials.EnvAWS{}, &credentials.FileAWSCredentials{}}
	role := cmp.Or(os.Getenv("AWS_WEB_IDENTITY_TOKEN_FILE"),
		os.Getenv("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"), os.Getenv("AWS_CONTAINER_CREDENTIALS_FULL_URI"))
	if role != "" || !strings.EqualFold(os.Getenv("AWS_EC2_METADATA_DISABLED"), "true") {
		providers = append(providers, &credentials.IAM{Client: &http.Client{Timeout: 3 * time.Second}})
	}
	return credentials.New(&chain{Chain: credentials.Chain{Providers: providers}})
}

// chain fails where minio-go's goes on anonymously, which would turn a moment's trouble in
// renewing a role into a permanent refusal of every job.
type chain struct {
	credentials.Chain
	worked bool
}

func (c *chain) RetrieveWithCredContext(cc *credentials.CredContext) (credentials.Value, error) {
	value, err := c.Chain.RetrieveWithCredContext(cc)
	switch {
	case err == nil && value.AccessKeyID != "":
		c.worked = true
		return value, nil
	case c.worked:
		return value, fault.New(fault.StoreUnavailable, "the S3 credentials have expired and could not be renewed")
	default:
		return value, fault.New(fault.AccessDenied, "there are no S3 credentials").
			WithHint("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY or AWS_PROFILE, or give the machine a role")
	}
}
