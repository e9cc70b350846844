// Package keyuri reads the URIs that name keys in key services. They are written as cosign
// writes them, so that a URI can be pasted from one tool to the other.
package keyuri

import (
	"regexp"
	"strings"

	"github.com/signmill/signmill/fault"
)

// The providers, as the config names them.
const (
	PKCS11 = "pkcs11"
	AWS    = "awskms"
	Azure  = "azurekms"
	Google = "gcpkms"
	Vault  = "vault"
	CSC    = "csc"
)

// Providers lists every provider.
func Providers() []string { return []string{PKCS11, AWS, Azure, Google, Vault, CSC} }

// URI names a key in a key service.
type URI struct {
	Provider string
	Host     string // an Azure vault, or an AWS endpoint if the URI has one
	Name     string // of the key, in the form that its service takes
	Version  string // empty for the newest, and where the service has no versions
}

// A syntax is the form of one provider's URIs. Its pattern has the groups host, name and version.
type syntax struct {
	provider string
	pattern  *regexp.Regexp
	example  string
}

const (
	host    = `(?P<host>[\w.:\[\]-]+)`
	segment = `\w[\w.-]*`
)

var vault = syntax{
	Vault,
	regexp.MustCompile(`^//(?P<name>` + segment + `)(?:/(?P<version>[1-9]\d{0,8}))?$`),
	"hashivault://NAME or hashivault://NAME/VERSION",
}

// schemes holds the syntax of what follows each scheme's colon.
var schemes = map[string]syntax{
	"awskms": {
		AWS,
		regexp.MustCompile(`^//` + host + `?/(?P<name>[\w-]+|alias/[\w/-]+|arn:[\w-]+:kms:[\w-]+:\d+:(?:key|alias)/[\w/-]+)$`),
		"awskms:///alias/NAME, awskms:///KEY-ID or awskms:///ARN",
	},
	"azurekms": {
		Azure,
		regexp.MustCompile(`^//` + host + `/(?:keys/)?(?P<name>[\w-]+)(?:/(?P<version>\w+))?$`),
		"azurekms://VAULT.vault.azure.net/KEY or azurekms://VAULT.vault.azure.net/KEY/VERSION",
	},
	"gcpkms": {
		Google,
		regexp.MustCompile(`^//(?P<name>projects/\w[\w.:-]*/locations/[\w-]+/keyRings/[\w-]+/cryptoKeys/[\w-]+)` +
			`(?:/(?:versions|cryptoKeyVersions)/(?P<version>[1-9]\d*))?$`),
		"gcpkms://projects/PROJECT/locations/LOCATION/keyRings/RING/cryptoKeys/KEY/versions/VERSION",
	},
	"hashivault": vault,
	"openbao":    vault,
	"csc":        {CSC, regexp.MustCompile(`^(?P<name>\S(?:.*\S)?)$`), "csc:CREDENTIAL"},
}

// ProviderOf returns the key service that has the scheme of text, and otherwise PKCS11.
func ProviderOf(text string) string {
	scheme, _, _ := strings.Cut(text, ":")
	if s, known := schemes[scheme]; known {
		return s.provider
	}
	return PKCS11
}

// Example shows how the keys of a key service are named.
func Example(provider string) string {
	for _, s := range schemes {
		if s.provider == provider {
			return s.example
		}
	}
	return "pkcs11:object=LABEL"
}

// Parse reads the URI of a key in a key service.
func Parse(text string) (URI, error) {
	scheme, rest, _ := strings.Cut(text, ":")
	s, known := schemes[scheme]
	if !known {
		return URI{}, fault.New(fault.InvalidConfig, "%q names no key service", text).
			WithHint("start it with awskms://, azurekms://, gcpkms://, hashivault:// or csc:")
	}
	match := s.pattern.FindStringSubmatch(rest)
	// With two slashes in place of three, "alias" would be taken for the endpoint's host.
	if match == nil || strings.HasPrefix(text, "awskms://alias/") {
		return URI{}, fault.New(fault.InvalidConfig, "%q must look like %s", text, s.example)
	}
	group := func(name string) string {
		if i := s.pattern.SubexpIndex(name); i >= 0 {
			return match[i]
		}
		return ""
	}
	return URI{Provider: s.provider, Host: group("host"), Name: group("name"), Version: group("version")}, nil
}

// String returns the URI in the form that Parse reads.
func (u URI) String() string {
	var text, beforeVersion string
	switch u.Provider {
	case AWS:
		text = "awskms://" + u.Host + "/" + u.Name
	case Azure:
		text, beforeVersion = "azurekms://"+u.Host+"/"+u.Name, "/"
		if u.Name == "keys" { // or the version would be read as the name
			text = "azurekms://" + u.Host + "/keys/keys"
		}
	case Google:
		text, beforeVersion = "gcpkms://"+u.Name, "/versions/"
	case Vault:
		text, beforeVersion = "hashivault://"+u.Name, "/"
	default:
		text = "csc:" + u.Name
	}
	if u.Version == "" {
		return text
	}
	return text + beforeVersion + u.Version
}
