package asic_test

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/asic"
	"github.com/signmill/signmill/internal/testkit/must"
)

// withRaw returns a container with one more entry, whose header and packed bytes are as given.
func withRaw(container []byte, header zip.FileHeader, packed string) []byte {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	for _, f := range must.Get(zip.NewReader(bytes.NewReader(container), int64(len(container)))).File {
		if f.Name != header.Name {
			must.Do(w.Copy(f))
		}
	}
	header.CompressedSize64 = uint64(len(packed))
	must.Get(io.WriteString(must.Get(w.CreateRaw(&header)), packed))
	must.Do(w.Close())
	return b.Bytes()
}

func TestAmbiguousZipsAreRefused(t *testing.T) {
	container := must.Get(sign(t, asic.Sign, "a.txt", []byte("100"), signer, formats.Options{}))
	link := zip.FileHeader{Name: "link"}
	link.SetMode(fs.ModeSymlink)
	deflated := zip.FileHeader{Name: "a.txt", Method: zip.Deflate, UncompressedSize64: 3, CRC32: crc32.ChecksumIEEE([]byte("100"))}
	const block = "\x01\x03\x00\xfc\xff100"
	wantIntact(t, withRaw(container, deflated, block), formats.BB)
	renamed := deflated
	renamed.Extra = []byte("\x75\x70\x0a\x00\x01CRC.b.txt")
	cases := map[string][]byte{
		"two entries named":        zipOf(append(unzip(container), file{"a.txt", "900"})...),
		"disagrees with the":       bytes.Replace(container, []byte("a.txt"), []byte("b.txt"), 1),
		`header of "mimetype"`:     slices.Concat(zipOf(file{"a.txt", "900"})[:60], container),
		"is a link":                withRaw(container, link, ""),
		"has a second name":        withRaw(container, renamed, block),
		"longer than the director": withRaw(container, deflated, block+"PK\x03\x04 a hidden entry"),
		"checksum":                 withRaw(container, deflated, strings.Replace(block, "100", "900", 1)),
		"cannot be unpacked":       withRaw(container, deflated, "\x07"+block),
		"is cut off":               withRaw(container, deflated, block[:6]),
		"not a whole ZIP":          container[:len(container)-10],
	}
	for text, changed := range cases {
		wantRejected(t, verify(changed), fault.MalformedDocument, text)
	}
	for _, name := range []string{"../a.txt", "/a.txt", "b/../a.txt", "./a.txt", `..\a.txt`, "C:a.txt", "a.txt\x00.pdf", "b//a.txt"} {
		wantRejected(t, verify(with(container, name, "900")), fault.MalformedDocument, "could lead outside")
	}

	// The directory leaves out the last entry, which a streaming program would still unpack.
	hidden := with(container, "z.txt", "900")
	last, end := bytes.LastIndex(hidden, []byte("PK\x01\x02")), hidden[len(hidden)-22:]
	binary.LittleEndian.PutUint16(end[8:], 4)
	binary.LittleEndian.PutUint16(end[10:], 4)
	binary.LittleEndian.PutUint32(end[12:], binary.LittleEndian.Uint32(end[12:])-uint32(len(hidden)-22-last))
	wantRejected(t, verify(slices.Concat(hidden[:last], end)), fault.MalformedDocument, "does not list")
}

type counting struct {
	formats.Source
	read int
}

func (c *counting) ReadAt(p []byte, offset int64) (int, error) {
	c.read += len(p)
	return c.Source.ReadAt(p, offset)
}

func TestLimitsComeBeforeUnpacking(t *testing.T) {
	container := must.Get(sign(t, asic.Sign, "a.txt", []byte("100"), signer, formats.Options{}))
	many := func(n int, pattern string) []byte {
		var b bytes.Buffer
		w := zip.NewWriter(&b)
		for i := range n {
			must.Get(w.CreateRaw(&zip.FileHeader{Name: fmt.Sprintf(pattern, i)}))
		}
		must.Do(w.Close())
		return b.Bytes()
	}
	for text, large := range map[string][]byte{
		"200 times its size":  withRaw(container, zip.FileHeader{Name: "bomb", Method: zip.Deflate, UncompressedSize64: 1 << 30}, "never read"),
		"more than 64 GiB":    withRaw(container, zip.FileHeader{Name: "bomb", Method: zip.Deflate, UncompressedSize64: 1 << 63}, "never read"),
		"5000 files":          many(5001, "%d"),
		"10000 entries":       many(10001, "%d"),
		"directory is larger": many(9000, "%01000d"),
		"256 signature files": many(257, "META-INF/signatures%d.xml"),
	} {
		src := &counting{Source: bytes.NewReader(large)}
		_, err := asic.Parse(t.Context(), src, formats.ParseOptions{})
		wantCode(t, err, fault.TooLarge, text)
		if src.read > 5<<20 {
			t.Errorf("%s: it read %d bytes", text, src.read)
		}
	}
}

// failing is a source whose nth read fails.
type failing struct {
	formats.Source
	n int
}

var errOutage = fault.New(fault.StoreUnavailable, "the store is down")

func (f *failing) ReadAt(p []byte, offset int64) (int, error) {
	f.n--
	if f.n == 0 {
		return 0, errOutage
	}
	return f.Source.ReadAt(p, offset)
}

func TestOutageIsNoVerdict(t *testing.T) {
	container := signFolder(t, signer, formats.Options{})
	for n := 1; ; n++ {
		src := &failing{bytes.NewReader(container), n}
		envelope, err := asic.Parse(t.Context(), src, formats.ParseOptions{})
		if err == nil {
			err = envelope.Signatures[0].Check(t.Context(), signer.Cert.PublicKey)
		}
		if src.n > 0 {
			return
		}
		if !errors.Is(err, errOutage) {
			t.Errorf("read %d: got %v", n, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(signFolder(f, signer, formats.Options{}))
	f.Add(withCAdES(f, signer))
	f.Fuzz(func(t *testing.T, container []byte) {
		if verify(container).Code != fault.SignerNotVerified {
			return
		}
		for _, f := range unzip(container) {
			known := []string{"%PDF-1.7 pay 100", "annex", "", "100"}
			if f.name != "mimetype" && !strings.HasPrefix(f.name, "META-INF/") && !slices.Contains(known, f.content) {
				t.Errorf("%q passed as signed", f)
			}
		}
	})
}

func FuzzManifest(f *testing.F) {
	container := withCAdES(f, signer)
	f.Add(contentOf(container, "META-INF/ASiCManifest.xml"))
	f.Add(contentOf(signFolder(f, signer, formats.Options{}), "META-INF/manifest.xml"))
	f.Fuzz(func(t *testing.T, xml string) {
		changed := with(with(container, "META-INF/ASiCManifest.xml", xml), "META-INF/manifest.xml", xml)
		if verify(changed).Code == fault.SignerNotVerified && xml != contentOf(container, "META-INF/ASiCManifest.xml") {
			t.Error("another manifest passed as signed")
		}
	})
}
