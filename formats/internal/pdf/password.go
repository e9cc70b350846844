package pdf

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/md5"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"hash"
	"slices"

	"golang.org/x/text/unicode/norm"

	"github.com/signmill/signmill/fault"
)

// passwordPadding is fixed by ISO 32000-2 §7.6.4.3.2.
const passwordPadding = "\x28\xBF\x4E\x5E\x4E\x75\x8A\x41\x64\x00\x4E\x56\xFF\xFA\x01\x08" +
	"\x2E\x2E\x00\xB6\xD0\x68\x3E\x80\x2F\x0C\xA9\xFE\x64\x53\x69\x7A"

// lock is an encryption dictionary: what it takes to turn a password into the file's key.
type lock struct {
	crypt
	revision, keyLength int
	o, u, oe, ue, id    []byte
}

// unlock tries a password as the owner's and as the user's, and then the empty one: a profile's
// password must not keep it from documents that need none.
func unlock(encrypt Value, id []byte, password string) (*crypt, error) {
	l, err := readLock(encrypt, id)
	if err != nil {
		return nil, err
	}
	candidates := [][]byte{toDocEncoding(password), []byte(password), nil}
	asOwner, asUser := l.ownerKey, l.userKey
	if l.revision >= 5 {
		candidates[0] = []byte(norm.NFKC.String(password))
		asOwner = func(password []byte) []byte { return l.unwrap(password, l.o, l.u[:48], l.oe) }
		asUser = func(password []byte) []byte { return l.unwrap(password, l.u, nil, l.ue) }
	}
	for _, candidate := range slices.CompactFunc(candidates, bytes.Equal) {
		l.key = asOwner(candidate)
		if l.key != nil {
			l.permissions = ^uint32(0)
			return &l.crypt, nil
		}
		l.key = asUser(candidate)
		if l.key != nil {
			if l.revision == 2 {
				l.permissions &= 0xFF // revision 2 defines no higher bits
			}
			return &l.crypt, nil
		}
	}
	if l.strings == "" && l.streams == "" {
		// Only attachments are encrypted, and nothing here reads those.
		return &l.crypt, nil
	}
	if password == "" {
		return nil, fault.New(fault.PasswordRequired, "the PDF needs a password").WithHint("give the profile the document's password")
	}
	return nil, fault.New(fault.PasswordRequired, "the password does not open the PDF").WithHint("check the password's source")
}

func readLock(encrypt Value, id []byte) (*lock, error) {
	if handler := encrypt.Key("Filter").Name(); handler != "Standard" {
		return nil, unsupported("the security handler %q", handler)
	}
	l := &lock{
		revision: int(encrypt.Key("R").Int()), id: id,
		o: encrypt.Key("O").Bytes(), u: encrypt.Key("U").Bytes(), oe: encrypt.Key("OE").Bytes(), ue: encrypt.Key("UE").Bytes(),
	}
	l.permissions = uint32(encrypt.Key("P").Int())
	l.strings = withRC4
	l.streams = withRC4
	version := encrypt.Key("V").Int()
	switch {
	case l.revision < 2 || l.revision > 6 || version > 5 || version == 3 || (version == 5) != (l.revision >= 5):
		return nil, unsupported("encryption of version %d, revision %d", version, l.revision)
	case version >= 4:
		l.keyLength = 16
		l.plainMetadata = encrypt.Key("EncryptMetadata").Object == false
		for key, m := range map[Name]*method{"StrF": &l.strings, "StmF": &l.streams} {
			*m = method(encrypt.Key("CF").Key(encrypt.Key(key).Name()).Key("CFM").Name())
			if *m == "None" {
				*m = ""
			}
			if *m != "" && (version == 5) != (*m == withAES256) || !slices.Contains([]method{"", withRC4, withAES128, withAES256}, *m) {
				return nil, unsupported("the cipher %q", *m)
			}
		}
	case version == 2:
		l.keyLength = int(min(max(encrypt.Key("Length").Int()/8, 5), 16))
	default:
		l.keyLength = 5
	}
	if min(len(l.o), len(l.u)) < 32 || l.revision >= 5 && (min(len(l.o), len(l.u)) < 48 || min(len(l.oe), len(l.ue)) < 32) {
		return nil, Malformed("its encryption dictionary is incomplete")
	}
	return l, nil
}

func pad(password []byte) []byte { return slices.Concat(password, []byte(passwordPadding))[:32] }

// userKey returns the file's key if this is the user's password (algorithms 2, 4 and 5).
func (l *lock) userKey(password []byte) []byte {
	seed := slices.Concat(pad(password), l.o[:32], binary.LittleEndian.AppendUint32(nil, l.permissions), l.id)
	if l.plainMetadata {
		seed = append(seed, 0xFF, 0xFF, 0xFF, 0xFF)
	}
	key := l.stretch(seed, l.keyLength)
	want := []byte(passwordPadding)
	if l.revision > 2 {
		sum := md5.Sum(append(want, l.id...))
		want = sum[:]
	}
	if !bytes.Equal(l.rc4Rounds(key, l.u[:len(want)]), want) {
		return nil
	}
	return key
}

// ownerKey returns the file's key if this is the owner's password (algorithm 7). With keys
// under 128 bits, writers differ on how much of each hash goes into the next.
func (l *lock) ownerKey(password []byte) []byte {
	for _, carried := range []int{md5.Size, l.keyLength} {
		if key := l.userKey(l.rc4Rounds(l.stretch(pad(password), carried), l.o[:32])); key != nil {
			return key
		}
	}
	return nil
}

// stretch hashes a seed, from revision 3 on 50 more times, and cuts the result to a key.
func (l *lock) stretch(seed []byte, carried int) []byte {
	sum := md5.Sum(seed)
	for i := 0; l.revision > 2 && i < 50; i++ {
		sum = md5.Sum(sum[:carried])
	}
	return sum[:l.keyLength]
}

// rc4Rounds applies RC4, from revision 3 on 19 more times with varied keys. It is its own inverse.
func (l *lock) rc4Rounds(key, data []byte) []byte {
	data = applyRC4(key, data)
	for round := byte(1); l.revision > 2 && round < 20; round++ {
		varied := slices.Clone(key)
		for i := range varied {
			varied[i] ^= round
		}
		data = applyRC4(varied, data)
	}
	return data
}

// unwrap returns the file's key if the password matches a hash and its salts (algorithm 2.A).
func (l *lock) unwrap(password, salted, user, wrapped []byte) []byte {
	password = password[:min(len(password), 127)]
	if !bytes.Equal(l.hash(password, salted[32:40], user), salted[:32]) {
		return nil
	}
	key := make([]byte, 32)
	cipher.NewCBCDecrypter(newAES(l.hash(password, salted[40:48], user)), make([]byte, aes.BlockSize)).CryptBlocks(key, wrapped[:32])
	return key
}

// hash is algorithm 2.B.
func (l *lock) hash(password, salt, user []byte) []byte {
	first := sha256.Sum256(slices.Concat(password, salt, user))
	k := first[:]
	for round, last := 0, 0; l.revision == 6 && (round < 64 || last > round-32); round++ {
		e := bytes.Repeat(slices.Concat(password, k, user), 64)
		cipher.NewCBCEncrypter(newAES(k[:16]), k[16:32]).CryptBlocks(e, e)
		sum := 0
		for _, b := range e[:16] {
			sum += int(b)
		}
		h := []func() hash.Hash{sha256.New, sha512.New384, sha512.New}[sum%3]()
		h.Write(e)
		k = h.Sum(nil)
		last = int(e[len(e)-1])
	}
	return k[:32]
}
