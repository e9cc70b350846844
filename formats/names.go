package formats

// The names of the formats, as jobs, profiles and reports spell them.
const (
	PAdES         = "pades"
	XAdES         = "xades"
	XAdESDetached = "xades-detached"
	CAdES         = "cades"
	CAdESAttached = "cades-attached"
	CAdESParallel = "cades-parallel" // as CAdESAttached, but a .p7m gets one more signer and no new layer
	JWS           = "jws"
	Raw           = "raw"
	Pack          = "pack"
	ASiCE         = "asic-e"
	ASiCS         = "asic-s"
	JAdES         = "jades"
	JAdESAttached = "jades-attached"
)

// EvidenceRecord names the format that archive jobs write. It holds timestamps and no signature.
const EvidenceRecord = "ers"

// Auto asks for a format by content: PAdES for PDF, XAdES for XML, and JWS for anything else.
const Auto = "auto"

// PackManifest is the name of the manifest at the top of a pack's files. No pack lists it.
const PackManifest = "manifest.pack"

// Names lists the formats that a job can sign in.
func Names() []string {
	return []string{PAdES, XAdES, XAdESDetached, CAdES, CAdESAttached, JWS, Raw, Pack, ASiCE, ASiCS, JAdES, JAdESAttached, CAdESParallel}
}

// SignsFolders reports whether a format can sign all the files of a folder as one document.
// manifest is the name that its output has among those files, or "" if the output holds them.
func SignsFolders(format string) (manifest string, ok bool) {
	manifest, ok = map[string]string{Pack: PackManifest, ASiCE: ""}[format]
	return manifest, ok
}
