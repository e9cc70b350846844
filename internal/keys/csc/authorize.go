package csc

import (
	"cmp"
	"context"
	"crypto"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/keys/remote"
)

const (
	methodAuthorize = "credentials/authorize"
	methodExtend    = "credentials/extendTransaction"

	approvalPoll = time.Second
	approvalTime = 5 * time.Minute // for a person to approve on their own device
)

// grant is the answer to an authorization or an extension.
type grant struct {
	SAD       string
	ExpiresIn number
	Handle    string // in place of a SAD, while the service waits for a person's approval
}

// authorize gets a SAD for count signatures.
func (c *credential) authorize(ctx context.Context, count int, hash crypto.Hash, digests [][]byte) (g grant, err error) {
	request := c.binding(hash, digests)
	request["numSignatures"] = count
	err = c.pin.Use(ctx, func(pin string) error {
		otp, err := c.oneTimePassword(ctx)
		if err != nil {
			return err
		}
		maps.Copy(request, c.authData(pin, otp))
		err = c.api.call(ctx, methodAuthorize, request, &g, pin, otp)
		if err == nil && g.SAD == "" {
			g, err = c.awaitApproval(ctx, g.Handle, pin, otp)
		}
		// The specification tells these apart from a wrong PIN only by their text.
		switch refusal := remote.RefusalOf(err); {
		case !refusesSecret(refusal):
			return err
		case c.factors.pinID == "" && c.factors.otpID == "", blamesAccessToken(refusal):
			return c.api.client.Denied(refusal)
		case refusal.Mentions("credentialid", "numsignatures", "numbers of signatures"):
			return c.api.client.Denied(refusal)
		default:
			return c.pin.Refused(c.api.client.Service, refusal)
		}
	})
	return g, err
}

// extend trades a live SAD for a new one.
func (c *credential) extend(ctx context.Context, sad string, hash crypto.Hash, digests [][]byte) (g grant, err error) {
	request := c.binding(hash, digests)
	request["SAD"] = sad
	err = c.api.call(ctx, methodExtend, request, &g, sad)
	if err == nil && g.SAD == "" {
		err = c.api.client.Malformed("the extension has no SAD")
	}
	return g, err
}

// binding starts a request for a SAD, with the digests if the SAD is to be bound to them.
func (c *credential) binding(hash crypto.Hash, digests [][]byte) map[string]any {
	request := map[string]any{"credentialID": c.id}
	switch {
	case !c.bindsDigests:
	case c.api.isV2():
		request["hashes"] = digests
		request["hashAlgorithmOID"] = hashOID(hash)
	default:
		request["hash"] = digests
	}
	return request
}

func (c *credential) oneTimePassword(ctx context.Context) (string, error) {
	if c.factors.otpID == "" {
		return "", nil
	}
	if c.factors.sendOTP {
		if err := c.api.call(ctx, "credentials/sendOTP", map[string]string{"credentialID": c.id}, nil); err != nil {
			return "", err
		}
	}
	return c.factors.otp.Read(ctx)
}

// authData returns the members of an authorization that carry the factors.
func (c *credential) authData(pin, otp string) map[string]any {
	values := map[string]any{c.factors.pinID: pin, c.factors.otpID: otp}
	delete(values, "")
	if !c.api.isV2() {
		return values
	}
	objects := []map[string]any{}
	for _, id := range slices.Sorted(maps.Keys(values)) {
		objects = append(objects, map[string]any{"id": id, "value": values[id]})
	}
	for _, id := range c.factors.approvals {
		objects = append(objects, map[string]any{"id": id})
	}
	return map[string]any{"authData": objects}
}

// awaitApproval polls until a person has answered the service.
func (c *credential) awaitApproval(ctx context.Context, handle string, secrets ...string) (grant, error) {
	deadline := time.Now().Add(approvalTime)
	for handle != "" && time.Now().Before(deadline) && clock.Sleep(ctx, approvalPoll) {
		var g grant
		err := c.api.call(ctx, "credentials/authorizeCheck", map[string]string{"handle": handle}, &g, append(secrets, handle)...)
		if remote.RefusalOf(err).Status == http.StatusTooManyRequests {
			continue // starting over would ask the person again
		}
		if err != nil || g.SAD != "" {
			return g, err
		}
		handle = cmp.Or(g.Handle, handle)
	}
	if handle == "" {
		return grant{}, c.api.client.Malformed("the authorization has no SAD")
	}
	return grant{}, fault.New(fault.TokenUnavailable, "nobody approved the signatures at the CSC service within %s", approvalTime).
		WithHint("approve the next request on the credential holder's device")
}
