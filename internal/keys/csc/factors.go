package csc

import (
	"fmt"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/keys/remote"
)

// authInfo is the part of credentials/info that says what authorizes a signature.
type authInfo struct {
	AuthMode string // version 1
	PIN, OTP struct {
		Presence any // "true", "false" or "optional"; some services write a boolean
		Type     string
	}

	Auth struct { // version 2
		Mode       string
		Expression string // such as "PIN AND OTP"
		Objects    []struct{ Type, ID, Generator string }
	}
}

// factors is what each authorization sends. The ids are empty for factors that are not sent.
type factors struct {
	pinID, otpID string
	otp          secret.Source
	sendOTP      bool     // the service must first be asked to send the one-time password
	approvals    []string // ids of factors that a person gives to the service directly
	implicit     bool     // the service authorizes in a way of its own, perhaps by asking a person
}

// areCostly reports whether an authorization is worth keeping for many batches.
func (f factors) areCostly() bool { return f.otpID != "" || len(f.approvals) > 0 || f.implicit }

// chooseFactors matches what a credential asks for with what the config has. It refuses a config
// that lacks a factor, since an attempt without it could count as a failure.
func chooseFactors(info authInfo, settings *config.Token) (factors, error) {
	f := factors{otp: settings.OTP}
	f.otp.Label = "one-time password"
	hasPIN, hasOTP := !settings.PIN.IsZero(), !settings.OTP.IsZero()
	switch {
	case info.AuthMode == "oauth2code" || info.Auth.Mode == "oauth2code":
		return f, needsBrowser("authorizing this credential")
	case info.AuthMode == "implicit" || info.Auth.Mode == "implicit":
		f.implicit = true
		return f, nil
	case len(info.Auth.Objects) > 0:
		return f, f.chooseObjects(info, hasPIN, hasOTP)
	}
	pin, otp := fmt.Sprint(info.PIN.Presence), fmt.Sprint(info.OTP.Presence)
	switch {
	case pin == "true" && !hasPIN:
		return f, lacks("a PIN", "pin")
	case otp == "true" && !hasOTP:
		return f, lacks("a one-time password", "otp")
	}
	if hasPIN && pin != "false" {
		f.pinID = "PIN"
	}
	if hasOTP && otp != "false" {
		f.otpID = "OTP"
		f.sendOTP = info.OTP.Type == "online"
	}
	return f, nil
}

// chooseObjects picks among version 2's authentication objects. Where the expression offers a
// choice, the secrets that the config names make it.
func (f *factors) chooseObjects(info authInfo, hasPIN, hasOTP bool) error {
	words := strings.FieldsFunc(info.Auth.Expression, func(r rune) bool { return r == ' ' || r == '(' || r == ')' })
	isChoice := slices.Contains(words, "OR") || slices.Contains(words, "XOR")
	var missing error
	for _, object := range info.Auth.Objects {
		isOTP := object.Generator != "" || strings.Contains(strings.ToUpper(object.ID), "OTP")
		switch {
		case len(words) > 0 && !strings.Contains(info.Auth.Expression, object.ID):
		case object.Type == "PasswordOOB":
			f.approvals = append(f.approvals, object.ID)
		case object.Type == "Password" && isOTP && !hasOTP:
			missing = lacks("a one-time password", "otp")
		case object.Type == "Password" && isOTP && f.otpID == "":
			f.otpID = object.ID
		case object.Type == "Password" && !isOTP && !hasPIN:
			missing = lacks("a PIN", "pin")
		case object.Type == "Password" && !isOTP && f.pinID == "":
			f.pinID = object.ID
		default:
			missing = fault.New(fault.InvalidConfig, "the credential needs %s, which Signmill cannot give", remote.Redact(object.ID+" of type "+object.Type)).
				WithHint("ask the provider for a credential for unattended sealing, which a PIN or the login alone authorizes")
		}
	}
	if !isChoice {
		return missing
	}
	// "PIN AND (OTP OR push)" needs two factors, and "PIN OR push" one. Nobody is asked needlessly.
	needed := 1
	if slices.Contains(words, "AND") {
		needed = 2
	}
	secrets := len(slices.DeleteFunc([]string{f.pinID, f.otpID}, func(id string) bool { return id == "" }))
	f.approvals = f.approvals[:min(len(f.approvals), max(needed-secrets, 0))]
	if secrets+len(f.approvals) < needed {
		return missing
	}
	return nil
}

func lacks(factor, setting string) error {
	return fault.New(fault.InvalidConfig, "the credential needs %s, and the token has no source for one", factor).
		WithHint("set the token's %s to a file, an environment variable or a command", setting)
}
