package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/signmill/signmill/cmd/worker/internal/standalone"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/p11/p11uri"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/pki/certs"
)

// A keySource makes the key that signs documents ready, and for a directory that has no config
// yet, the key that signs the audit log. There is one for each way of naming a key.
type keySource func(ctx context.Context, dir *standalone.Dir) (seal, log standalone.Key, err error)

// keySource picks the source that the flags name, and checks it as far as it can without making
// anything. It returns nil if they name none and the directory has its config already.
func (c *setupCommand) keySource(ctx context.Context) (keySource, error) {
	if err := c.checkUse(c.URI); err != nil {
		return nil, err
	}
	namesToken := c.tokenFlags != tokenFlags{} || c.URI != "" || c.Certificate != ""
	switch {
	case c.P12 != "" && namesToken:
		return nil, fault.New(fault.InvalidRequest, "--p12 goes with no --module, PIN, URI or --certificate").
			WithHint("the file's password is --password-file; to import it into a token of your own, see: worker token import-p12 --help")
	case c.P12 == "" && c.Password != secretFlags{}:
		return nil, fault.New(fault.InvalidRequest, "a password is given, but no --p12").WithHint("a token's PIN is --pin-file")
	case c.P12 != "":
		return c.fromP12(ctx)
	case isServiceKey(c.URI):
		return c.fromService(ctx)
	case namesToken:
		return c.fromToken, nil
	case standalone.IsSetUp(c.Dir):
		return nil, nil
	}
	return nil, fault.New(fault.InvalidRequest, "no key is named").
		WithHint("pass --p12 FILE --password-file FILE, --module LIBRARY --pin-file FILE, or the URI of a key in a key service; at a terminal, setup asks")
}

func (c *setupCommand) fromP12(ctx context.Context) (keySource, error) {
	file, err := c.readP12(ctx)
	if err == nil {
		err = standalone.CheckValidity(file.Chain[0])
	}
	if err == nil {
		_, err = certs.SigningChains(file.Chain[0].PublicKey, file.Chain)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", c.P12, err)
	}
	return func(ctx context.Context, dir *standalone.Dir) (seal, log standalone.Key, err error) {
		token, err := dir.SoftToken(ctx)
		if err != nil {
			return seal, log, err
		}
		defer token.Close()
		seal, err = token.Import(ctx, file)
		if err != nil {
			return seal, log, err
		}
		fmt.Printf(`The key of %s is in a private SoftHSM2 token.
This is not hardware: the key and its PIN are files in %s, and whoever can read them can sign.
%s still holds the key too, so lock it away.

`, describeCertificate(seal.Chain[0]), dir.Path, c.P12)
		if !dir.Configured() {
			log, err = dir.LogKey(ctx, token)
		}
		return seal, log, err
	}, nil
}

// readP12 asks for a password only if the file has one.
func (c *setupCommand) readP12(ctx context.Context) (*provision.PKCS12, error) {
	data, err := os.ReadFile(c.P12)
	if err != nil {
		return nil, fault.New(fault.InvalidRequest, "%w", errors.Unwrap(err)).WithHint("give --p12 a .p12 or .pfx file that this user can read")
	}
	file, err := provision.ReadPKCS12(ctx, data, "")
	// Not every file can tell a wrong password from damage, so one that is given is always tried.
	if err == nil || fault.CodeOf(err) != fault.PasswordRequired && c.Password == (secretFlags{}) {
		return file, err
	}
	password, err := c.Password.source("password of " + filepath.Base(c.P12)).Read(ctx)
	if err != nil {
		return nil, fault.From(err).WithHint("put the password alone in a file that this user can read, and name it with --password-file")
	}
	return provision.ReadPKCS12(ctx, data, password)
}

// fromService keeps the log's key on this machine, since Signmill makes no key in a key service.
func (c *setupCommand) fromService(ctx context.Context) (keySource, error) {
	token, found, err := c.certifiedServiceKey(ctx, c.URI, c.tokenFlags, c.Certificate)
	if err != nil {
		return nil, err
	}
	if err := standalone.CheckValidity(found.Chain[0]); err != nil {
		return nil, err
	}
	return func(ctx context.Context, dir *standalone.Dir) (seal, log standalone.Key, err error) {
		if !dir.Configured() {
			log, err = softLogKey(ctx, dir)
		}
		return found.in(token), log, err
	}, nil
}

// in returns the key as setup names it.
func (k *certifiedKey) in(token *config.Token) standalone.Key {
	return standalone.Key{Token: token, URI: k.URI, Algorithm: k.Algorithm, Chain: k.Chain, NeedsFile: k.Certificate != ""}
}

func (c *setupCommand) fromToken(ctx context.Context, dir *standalone.Dir) (seal, log standalone.Key, err error) {
	asked, err := p11uri.Parse(cmp.Or(c.URI, "pkcs11:"))
	if err != nil {
		return seal, log, err
	}
	var pin string // empty unless the token wants one
	readPIN := sync.OnceValue(func() (err error) {
		pin, err = c.PIN.source("PIN").Read(ctx)
		return err
	})
	givePIN := func(context.Context) (string, error) {
		err := readPIN()
		return pin, err
	}
	err = c.withLogin(ctx, asked.Token().String(), givePIN, func(t *provision.Token) error {
		seal, err = c.signingKeyIn(ctx, t, asked)
		return err
	})
	if err != nil {
		return seal, log, err
	}
	if err := standalone.CheckValidity(seal.Chain[0]); err != nil {
		return seal, log, err
	}
	if conf := os.Getenv("SOFTHSM2_CONF"); conf != "" && isSoftHSM(seal.Token) {
		conf, err = filepath.Abs(conf) // a service does not have this shell's variables
		if err != nil {
			return seal, log, err
		}
		seal.Token.Env = map[string]string{"SOFTHSM2_CONF": conf}
	}
	if dir.Configured() {
		return seal, log, nil
	}
	seal.Token.PIN, err = c.lastingPIN(dir, pin)
	if err != nil {
		return seal, log, err
	}
	err = c.withLogin(ctx, seal.Token.URI, givePIN, func(t *provision.Token) error {
		log, err = dir.LogKey(ctx, standalone.Token{Token: t, Settings: seal.Token})
		return err
	})
	// Smart cards and cloud HSMs often make keys only for their vendor's tool. One process cannot
	// use two sets of SoftHSM2 tokens, so SoftHSM2 itself has no second choice.
	if err != nil && ctx.Err() == nil && !isSoftHSM(seal.Token) {
		fmt.Printf("The token would not make a key for the audit log: %v\n", err)
		log, err = softLogKey(ctx, dir)
	}
	return seal, log, err
}

// signingKeyIn chooses the key as worker init does.
func (c *setupCommand) signingKeyIn(ctx context.Context, t *provision.Token, asked p11uri.URI) (standalone.Key, error) {
	chosen, err := chooseKeys(ctx, t, asked, c.Certificate)
	if err != nil {
		return standalone.Key{}, err
	}
	token, err := c.settings(t, chosen.TokenURI)
	return chosen.Seal.in(token), err
}

// softLogKey makes the audit log's key in the directory's own token.
func softLogKey(ctx context.Context, dir *standalone.Dir) (standalone.Key, error) {
	token, err := dir.SoftToken(ctx)
	if err != nil {
		return standalone.Key{}, err
	}
	defer token.Close()
	fmt.Printf("The audit log's key is in a private SoftHSM2 token in %s, which is not hardware. It signs no documents.\n\n", dir.Path)
	return dir.LogKey(ctx, token)
}

func isSoftHSM(token *config.Token) bool {
	return strings.Contains(filepath.Base(token.Module), "softhsm")
}

// lastingPIN returns where the service is to read the PIN. One that was typed or piped in cannot
// be read again, and is kept in the directory.
func (c *setupCommand) lastingPIN(dir *standalone.Dir, pin string) (secret.Source, error) {
	if pin == "" {
		return secret.Source{}, nil
	}
	if c.PIN.Env != "" || c.PIN.Command != "" {
		return secret.Source{Env: c.PIN.Env, Command: c.PIN.Command}, nil
	}
	if info, err := os.Stat(c.PIN.File); err == nil && info.Mode().IsRegular() && !isDescriptor(c.PIN.File) {
		file, err := filepath.Abs(c.PIN.File)
		return secret.Source{File: file}, err
	}
	source, err := dir.KeepPIN(pin)
	fmt.Printf("The PIN is kept in %s, which only this user can read.\n", filepath.Join(dir.Path, source.File))
	return source, err
}

// isDescriptor reports whether a path names one of this process's open files.
func isDescriptor(path string) bool {
	return path == "/dev/stdin" || strings.HasPrefix(path, "/dev/fd/") || strings.HasPrefix(path, "/proc/self/")
}
