package p11

import (
	"errors"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
)

var (
	errNotStarted  = errors.New("its module does not start")
	errAbsent      = errors.New("it is not present")
	errLoginFailed = errors.New("the login failed")
	errLoginEnded  = errors.New("the login ended")
)

func is(err error, codes ...pkcs11.Error) bool {
	code, ok := errors.AsType[pkcs11.Error](err)
	return ok && slices.Contains(codes, code)
}

// refusesPIN reports whether a login's answer says for certain that the PIN cannot be used.
func refusesPIN(err error) bool {
	return is(err, pkcs11.CKR_PIN_INCORRECT, pkcs11.CKR_PIN_INVALID, pkcs11.CKR_PIN_LEN_RANGE, pkcs11.CKR_PIN_EXPIRED, pkcs11.CKR_PIN_LOCKED)
}

// mayRefusePIN reports whether a login's answer is ambiguous. Some modules call a wrong PIN a
// general error, which is also what a TPM's says during an outage. YubiKey's calls a short PIN a
// bad argument.
func mayRefusePIN(err error) bool { return is(err, pkcs11.CKR_GENERAL_ERROR, pkcs11.CKR_ARGUMENTS_BAD) }

// takesNoLogin reports whether a login failed because the token has no user to log in.
func takesNoLogin(err error) bool {
	return is(err, pkcs11.CKR_FUNCTION_NOT_SUPPORTED, pkcs11.CKR_USER_PIN_NOT_INITIALIZED, pkcs11.CKR_USER_TYPE_INVALID)
}

func sessionDied(err error) bool {
	return is(err, pkcs11.CKR_SESSION_HANDLE_INVALID, pkcs11.CKR_SESSION_CLOSED, pkcs11.CKR_DEVICE_REMOVED,
		pkcs11.CKR_TOKEN_NOT_PRESENT, pkcs11.CKR_CRYPTOKI_NOT_INITIALIZED)
}

func refusesAlgorithm(err error) bool {
	return is(err, pkcs11.CKR_MECHANISM_INVALID, pkcs11.CKR_MECHANISM_PARAM_INVALID, pkcs11.CKR_KEY_TYPE_INCONSISTENT,
		pkcs11.CKR_KEY_FUNCTION_NOT_PERMITTED, pkcs11.CKR_KEY_SIZE_RANGE, pkcs11.CKR_DATA_LEN_RANGE,
		pkcs11.CKR_CURVE_NOT_SUPPORTED, pkcs11.CKR_DOMAIN_PARAMS_INVALID)
}

// RefusesTemplate reports whether a token may have refused a new object for its attributes.
func RefusesTemplate(err error) bool {
	return is(err, pkcs11.CKR_TEMPLATE_INCONSISTENT, pkcs11.CKR_ATTRIBUTE_VALUE_INVALID, pkcs11.CKR_ATTRIBUTE_TYPE_INVALID)
}

// Explain gives a fault code to an error that has none. Whatever is not a definite refusal is an
// outage: Google reports failed RPCs as device errors, and AWS throttling as a failed function.
func (p *Pool) Explain(err error) error {
	switch {
	case coded(err):
		return err
	case refusesAlgorithm(err):
		return fault.New(fault.DisallowedAlgorithm, "token %s refuses this algorithm with this key: %w", p, err).
			WithHint("choose an algorithm that the token offers and that the key was made for")
	case is(err, pkcs11.CKR_TOKEN_WRITE_PROTECTED, pkcs11.CKR_SESSION_READ_ONLY, pkcs11.CKR_FUNCTION_NOT_SUPPORTED,
		pkcs11.CKR_TEMPLATE_INCONSISTENT, pkcs11.CKR_TEMPLATE_INCOMPLETE, pkcs11.CKR_ATTRIBUTE_VALUE_INVALID,
		pkcs11.CKR_ATTRIBUTE_TYPE_INVALID, pkcs11.CKR_ATTRIBUTE_READ_ONLY, pkcs11.CKR_ACTION_PROHIBITED):
		return fault.New(fault.Forbidden, "token %s does not allow this: %w", p, err).WithHint("use the vendor's own tool")
	case errors.Is(err, errNotStarted):
		return p.unavailable("%w", err).WithHint("check the module's own configuration, such as SOFTHSM2_CONF or NSS's parameters, and that its HSM can be reached")
	default:
		return p.unavailable("%w", err)
	}
}

func (p *Pool) unavailable(format string, args ...any) *fault.Error {
	return fault.New(fault.TokenUnavailable, "token %s is unavailable: "+format, append([]any{p}, args...)...).
		WithHint("check that it is plugged in or reachable; `worker token list --module %s` shows what the module sees", p.config.Module)
}

func coded(err error) bool {
	_, ok := errors.AsType[*fault.Error](err)
	return ok
}
