package ber_test

import (
	"bytes"
	"encoding/asn1"
	"errors"
	"math/big"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/internal/pki/ber"
)

func TestAgreesWithEncodingASN1(t *testing.T) {
	same := func(got []byte, value any) {
		t.Helper()
		if want, err := asn1.Marshal(value); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("%.20x is not %.20x (%v)", got, want, err)
		}
	}
	for n := int64(-33000); n <= 33000; n++ {
		der := ber.BigInt(big.NewInt(n))
		same(der, n)
		if got := ber.NewReader(der).Any().BigInt(); got.Int64() != n {
			t.Fatalf("%d was read as %v", n, got)
		}
	}
	for _, size := range []int{0, 127, 128, 255, 256, 65535, 65536} {
		same(ber.Octets(make([]byte, size)), make([]byte, size))
	}
	for _, arc := range []int{0, 1, 127, 128, 16383, 16384, 1<<31 - 1} {
		for _, oid := range []asn1.ObjectIdentifier{{0, 0, arc}, {1, 39, arc, 5}, {2, arc / 2}, {2, 999, arc}} {
			same(ber.OID(oid.String()), oid)
		}
	}
}

func TestLengthPastFourGiB(t *testing.T) {
	if _, length, size, err := ber.Header(ber.AppendHeader(nil, ber.OctetString, 5<<30)); length != 5<<30 || size != 7 || err != nil {
		t.Errorf("length %d in %d bytes, %v", length, size, err)
	}
}

func TestReadsBER(t *testing.T) {
	const chunked = "\x24\x80" + "\x04\x02\x00\x00" + "\x24\x80\x04\x81\x01a\x00\x00" + "\x00\x00"
	r := ber.NewReader([]byte("\x30\x80" + chunked + "\x02\x01\x07\x00\x00" + "rest"))
	fields := r.Enter(ber.Sequence)
	text, n := fields.Any(), fields.Next(ber.Integer).Int()
	fields.End()
	if string(text.Raw) != chunked || string(text.Octets()) != "\x00\x00a" || n != 7 || string(r.Rest()) != "rest" || r.Err() != nil {
		t.Errorf("got %q, %d, %q, %v", text.Octets(), n, r.Rest(), r.Err())
	}
}

func TestTimes(t *testing.T) {
	for text, want := range map[string]string{
		"\x17491231235959Z":       "2049-12-31T23:59:59Z",
		"\x175001010000Z":         "1950-01-01T00:00:00Z",
		"\x1820240229120000.25Z":  "2024-02-29T12:00:00.25Z",
		"\x1820240229120000+0130": "2024-02-29T10:30:00Z",
	} {
		if got := ber.NewReader(ber.Encode(text[0], []byte(text[1:]))).Any().Time().Format(time.RFC3339Nano); got != want {
			t.Errorf("%q was read as %s", text, got)
		}
	}
}

func TestDamage(t *testing.T) {
	deep := []byte{ber.OctetString, 0}
	for range ber.MaxDepth + 1 {
		deep = ber.Encode(ber.OctetString|ber.Constructed, deep)
	}
	for data, want := range map[string]error{
		"":                                     ber.ErrShort,
		"\x04\x02a":                            ber.ErrShort,
		"\x24\x80\x04\x00":                     ber.ErrShort,
		"\x04\x88" + strings.Repeat("\xff", 8): ber.ErrShort,
		strings.Repeat("\x24\x80", 1000):       ber.ErrDeep,
		string(deep):                           ber.ErrDeep,
	} {
		r := ber.NewReader([]byte(data))
		r.Any().Octets()
		if !errors.Is(r.Err(), want) {
			t.Errorf("%.20q: got %v, want %v", data, r.Err(), want)
		}
	}
}
