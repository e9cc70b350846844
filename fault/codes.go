package fault

// Code names a kind of failure.
type Code string

// Requests and configuration.
const (
	InvalidRequest Code = "invalid_request" // an option, address or list is not valid
	InvalidConfig  Code = "invalid_config"  // a config, trust or policy file is not valid
	UnknownProfile Code = "unknown_profile" // the worker has no profile of that name
	Forbidden      Code = "forbidden"       // the tenant or profile may not do this
	NotFound       Code = "not_found"       // no such job, batch or log entry
	NewerFormat    Code = "newer_format"    // the data was written by a later release
	Cancelled      Code = "cancelled"       // the job was cancelled before it ran
	WorkerCrashed  Code = "worker_crashed"  // the job kills its worker, and is dead-lettered
	Internal       Code = "internal_error"  // a fault of Signmill's own
)

// The HTTP API.
const (
	Unauthenticated     Code = "unauthenticated"      // the request has no valid token
	RateLimited         Code = "rate_limited"         // the tenant sends requests too fast
	QuotaExceeded       Code = "quota_exceeded"       // the tenant has too many open jobs
	IdempotencyConflict Code = "idempotency_conflict" // the key was used with another request
	NoOutput            Code = "no_output"            // the job has no output or proof to fetch
	ProviderUnavailable Code = "provider_unavailable" // the identity provider does not answer
	APIUnavailable      Code = "api_unavailable"      // the API does not answer its client
)

// Documents.
const (
	EmptyDocument       Code = "empty_document"       // the file has no bytes
	MalformedDocument   Code = "malformed_document"   // the file is damaged
	UnsupportedDocument Code = "unsupported_document" // the file uses a feature that Signmill lacks
	PasswordRequired    Code = "password_required"    // the PDF needs a password, or another one
	NotPermitted        Code = "not_permitted"        // a certification, lock, encryption or earlier signature forbids it
	TooLarge            Code = "too_large"            // the file is past a stated limit
)

// The store and the queue.
const (
	SourceNotFound    Code = "source_not_found"   // the file or object does not exist
	SourceChanged     Code = "source_changed"     // the source was replaced after the job was submitted
	BucketNotFound    Code = "bucket_not_found"   // the bucket does not exist
	AccessDenied      Code = "access_denied"      // the store refused the credentials or the request
	DestinationExists Code = "destination_exists" // something else is already at the output's place
	ArchiveChanged    Code = "archive_changed"    // objects of a write-once archive are changed or missing
	BadStoreAnswer    Code = "bad_store_answer"   // the store gave an answer that cannot be understood
	StoreUnavailable  Code = "store_unavailable"  // the store is down, slow or throttling
	QueueUnavailable  Code = "queue_unavailable"  // Redis is down, full or refused the credentials
)

// Tokens and keys.
const (
	ModuleUnusable      Code = "module_unusable"      // the PKCS#11 library cannot be loaded
	ModulePinMismatch   Code = "module_pin_mismatch"  // the PKCS#11 library does not have its pinned SHA-256
	TokenUnavailable    Code = "token_unavailable"    // the token is absent, busy or not answering
	WrongPIN            Code = "wrong_pin"            // the token refused the PIN, which is not tried again
	PINUnavailable      Code = "pin_unavailable"      // the PIN's source gave none
	KeyNotFound         Code = "key_not_found"        // the URI matches no key, or several
	KeyRevoked          Code = "key_revoked"          // the signing key is revoked
	CertificateMismatch Code = "certificate_mismatch" // the certificate is not the key's, or does not fit the algorithm
	BadTokenSignature   Code = "bad_token_signature"  // the token made a signature that does not verify
)

// Timestamps and revocation.
const (
	TSAUnavailable        Code = "tsa_unavailable"        // no timestamp authority gave a usable answer
	RevocationUnavailable Code = "revocation_unavailable" // no OCSP responder or CRL gave a fresh answer
	RevocationUnknown     Code = "revocation_unknown"     // nothing vouches for the certificate's status
	AddressBlocked        Code = "address_blocked"        // the URL leads to a private address
)

// Verification.
const (
	NoSignature            Code = "no_signature"              // the document is not signed
	UnknownSigner          Code = "unknown_signer"            // the signer is not on the allowlist
	UntrustedSigner        Code = "untrusted_signer"          // the signer is known, but may not sign this
	SignerNotVerified      Code = "signer_not_verified"       // the signature holds, but no allowlist says whose it is
	SignatureExpired       Code = "signature_expired"         // the signature's own expiry has passed
	RolledBack             Code = "rolled_back"               // a later version of the pack or revocation list was already seen
	DisallowedAlgorithm    Code = "disallowed_algorithm"      // the algorithm or key size is not allowed
	CertificateExpired     Code = "certificate_expired"       // the certificate's validity has ended
	CertificateNotYetValid Code = "certificate_not_yet_valid" // the certificate's validity has not begun
	CertificateRevoked     Code = "certificate_revoked"       // the certificate is revoked
	InvalidSignature       Code = "invalid_signature"         // the signature does not match the content
	InvalidTimestamp       Code = "invalid_timestamp"         // a timestamp is damaged or covers something else
	UnsignedContent        Code = "unsigned_content"          // part of the document lies outside every signature
	ModifiedAfterSigning   Code = "modified_after_signing"    // a later revision makes a change that is not allowed
)

// PEAC policies. They also use KeyNotFound, for a receipt whose key is not to be had.
const (
	IssuerNotAllowed Code = "issuer_not_allowed" // the receipt's issuer is not on the allowlist
	PolicyViolation  Code = "policy_violation"   // the receipt's key is not pinned, or the receipt is not valid yet
	KeyFetchBlocked  Code = "key_fetch_blocked"  // the policy forbids the request for the issuer's keys
	KeyFetchFailed   Code = "key_fetch_failed"   // the issuer gave no usable keys in time
)

// The audit log.
const (
	LogDamaged Code = "log_damaged" // an entry or checkpoint is changed, missing or out of order
)

// Class tells a queue what to do about a failure.
type Class int

// The classes of failure.
const (
	Permanent Class = iota // another attempt would end the same way
	Transient              // try again a few times, with backoff
	Outage                 // wait until the service is back, using up no attempt
)

// Class returns the class of failures with this code.
func (c Code) Class() Class {
	switch c {
	case StoreUnavailable, QueueUnavailable, TokenUnavailable, PINUnavailable, TSAUnavailable, RevocationUnavailable, ProviderUnavailable, APIUnavailable:
		return Outage
	case Internal, BadTokenSignature, BadStoreAnswer:
		return Transient
	default:
		return Permanent
	}
}
