package awskms

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/arn"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials/processcreds"
	"github.com/aws/smithy-go/logging"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys/keyuri"
	"github.com/signmill/signmill/internal/keys/remote"
)

type service struct {
	client   *remote.Client
	settings *config.Token
	aws      aws.Config
	signer   *v4.Signer
}

func newService(ctx context.Context, settings *config.Token) (*service, error) {
	loaded, err := awsconfig.LoadDefaultConfig(ctx,
		awsconfig.WithRegion(settings.Region),
		awsconfig.WithSharedConfigProfile(settings.Auth.Profile),
		awsconfig.WithLogger(logging.Nop{}))
	if err != nil {
		return nil, fault.New(fault.InvalidConfig, "the AWS configuration cannot be read: %w", err).
			WithHint("check auth.profile, AWS_PROFILE and the files in ~/.aws")
	}
	client, err := remote.NewClient("AWS KMS", settings)
	if err != nil {
		return nil, err
	}
	return &service{client: client, settings: settings, aws: loaded, signer: v4.NewSigner()}, nil
}

// location is where the calls for one key go.
type location struct{ endpoint, region string }

// locate takes the region from the key's ARN if it has one, since KMS serves a key only there.
func (s *service) locate(uri keyuri.URI) (location, error) {
	region := s.aws.Region
	if parsed, err := arn.Parse(uri.Name); err == nil {
		region = parsed.Region
	}
	switch {
	case region == "":
		return location{}, fault.New(fault.InvalidConfig, "no AWS region is set").
			WithHint("set the token's region or AWS_REGION, or name the key by its ARN")
	case s.settings.Region != "" && s.settings.Region != region:
		return location{}, fault.New(fault.InvalidConfig, "the key's ARN is in region %s, and its token in %s", region, s.settings.Region).
			WithHint("for a replica in a failover token, give the replica's ARN as failover_uri")
	}
	endpoint := s.settings.Endpoint
	if endpoint == "" && uri.Host != "" {
		endpoint = "https://" + uri.Host
	}
	endpoint = cmp.Or(endpoint, os.Getenv("AWS_ENDPOINT_URL_KMS"), aws.ToString(s.aws.BaseEndpoint), regionalEndpoint(region))
	return location{strings.TrimSuffix(endpoint, "/") + "/", region}, nil
}

func regionalEndpoint(region string) string {
	host, domain := "kms", "amazonaws.com"
	if strings.EqualFold(os.Getenv("AWS_USE_FIPS_ENDPOINT"), "true") {
		host = "kms-fips"
	}
	switch {
	case strings.HasPrefix(region, "cn-"):
		domain = "amazonaws.com.cn"
	case strings.HasPrefix(region, "eusc-"):
		domain = "amazonaws.eu"
	}
	return "https://" + host + "." + region + "." + domain
}

// call runs one KMS action, signed with Signature Version 4.
func (s *service) call(ctx context.Context, target location, action string, request, answer any) error {
	credentials, err := s.credentials(ctx)
	if err != nil {
		return err
	}
	err = s.client.Do(ctx, remote.Request{
		URL:     target.endpoint,
		Header:  http.Header{"Content-Type": {"application/x-amz-json-1.1"}, "X-Amz-Target": {"TrentService." + action}},
		Body:    request,
		Secrets: []string{credentials.SecretAccessKey, credentials.SessionToken},
		Prepare: func(r *http.Request, body []byte) error {
			sum := sha256.Sum256(body)
			return s.signer.SignHTTP(ctx, credentials, r, hex.EncodeToString(sum[:]), "kms", target.region, time.Now())
		},
	}, answer)

	// KMS answers nearly every failure with status 400, so its code decides.
	refusal := remote.RefusalOf(err)
	switch strings.TrimSuffix(refusal.Code, "Exception") {
	case "Throttling", "LimitExceeded", "RequestLimitExceeded":
		return s.client.Throttled(refusal)
	case "NotFound", "InvalidArn":
		return s.client.NotFound(refusal)
	case "InvalidKeyUsage", "UnsupportedOperation":
		return remote.Unsuitable("AWS KMS cannot sign with this key: %w", refusal)
	case "KeyUnavailable", "DependencyTimeout", "KMSInternal":
		return s.client.Down(refusal)
	case "", "Validation":
		return err
	}
	if refusal.Status == http.StatusBadRequest { // a disabled key, a policy, expired credentials, a wrong clock
		return s.client.Denied(refusal)
	}
	return err
}

func (s *service) credentials(ctx context.Context) (aws.Credentials, error) {
	const hint = "give the worker an IAM role, or set auth.profile, AWS_PROFILE or AWS_ACCESS_KEY_ID"
	ctx, cancel := context.WithTimeout(ctx, s.client.HTTP.Timeout)
	defer cancel()
	credentials, err := s.aws.Credentials.Retrieve(ctx)
	if _, fromProcess := errors.AsType[*processcreds.ProviderError](err); fromProcess {
		// The SDK's error quotes what the process printed.
		return credentials, s.client.NoCredentials("the profile's credential_process failed, or printed something else", hint)
	}
	if err != nil {
		reason := remote.Redact(err.Error(), os.Getenv("AWS_SECRET_ACCESS_KEY"), os.Getenv("AWS_SESSION_TOKEN"), os.Getenv("AWS_CONTAINER_AUTHORIZATION_TOKEN"))
		return credentials, s.client.NoCredentials(reason, hint)
	}
	return credentials, nil
}
