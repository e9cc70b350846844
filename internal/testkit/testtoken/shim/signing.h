// Mechanisms and signatures. SoftHSM 2.6 has no combined ECDSA, so that is made of its parts.

#define EDDSA 0x1057

static const CK_MECHANISM_TYPE combined_ecdsa[][2] = {
	{CKM_ECDSA_SHA256, CKM_SHA256}, {CKM_ECDSA_SHA384, CKM_SHA384}, {CKM_ECDSA_SHA512, CKM_SHA512},
};

static int withheld(CK_MECHANISM_TYPE m) {
	return (ctl->CombinedOnly && (m == CKM_RSA_PKCS || m == CKM_RSA_PKCS_PSS || m == CKM_ECDSA)) || (ctl->Google && m == EDDSA);
}

static CK_RV GetMechanismList(CK_SLOT_ID id, CK_MECHANISM_TYPE *list, CK_ULONG *n) {
	SLOT(id);
	CK_MECHANISM_TYPE all[256];
	CK_ULONG offered = COUNT(all) - COUNT(combined_ecdsa), kept = 0;
	CK_RV rv = real->C_GetMechanismList(id, all, &offered);
	if (rv != CKR_OK) return rv;
	for (size_t i = 0; i < COUNT(combined_ecdsa); i++) all[offered++] = combined_ecdsa[i][0];
	for (CK_ULONG i = 0; i < offered; i++)
		if (!withheld(all[i])) all[kept++] = all[i];
	if (list && *n < kept) rv = CKR_BUFFER_TOO_SMALL;
	else if (list) memcpy(list, all, kept * sizeof *all);
	*n = kept;
	return rv;
}

static CK_OBJECT_HANDLE another_key(struct session *s, CK_OBJECT_HANDLE key) {
	CK_OBJECT_HANDLE keys[2];
	CK_ULONG n = private_keys(s, keys, 2);
	return n < 2 ? CK_INVALID_HANDLE : keys[keys[0] == key];
}

static CK_RV SignInit(CK_SESSION_HANDLE h, CK_MECHANISM *m, CK_OBJECT_HANDLE handle) {
	SESSION(h);
	if (withheld(m->mechanism) || (ctl->OnlyMechanism && m->mechanism != ctl->OnlyMechanism)) return CKR_MECHANISM_INVALID;
	if (stale(h, handle) && !ctl->Reassign) return CKR_KEY_HANDLE_INVALID;
	CK_OBJECT_HANDLE key = stale(h, handle) ? another_key(s, BARE(handle)) : BARE(handle);
	for (size_t i = 0; i < COUNT(combined_ecdsa); i++)
		if (m->mechanism == combined_ecdsa[i][0]) {
			s->ecdsa_key = key;
			return real->C_DigestInit(s->real, &(CK_MECHANISM){combined_ecdsa[i][1]});
		}
	return real->C_SignInit(s->real, m, key);
}

static CK_RV SignUpdate(CK_SESSION_HANDLE h, CK_BYTE *data, CK_ULONG n) {
	SESSION(h);
	if (ctl->AWS && n > 16000) return CKR_DATA_LEN_RANGE;
	return (s->ecdsa_key ? real->C_DigestUpdate : real->C_SignUpdate)(s->real, data, n);
}

// finish is C_Sign, or C_SignFinal if data is null. A call without signature asks for its size.
// An injected failure leaves the operation active, as some modules do.
static CK_RV finish(CK_SESSION_HANDLE h, CK_BYTE *data, CK_ULONG n, CK_BYTE *signature, CK_ULONG *size) {
	if (signature) {
		maybe_hang(&ctl->Hangs);
		pause_for(ctl->Latency);
		if (take(&ctl->Failures)) return ctl->FailureCode ? ctl->FailureCode : CKR_DEVICE_ERROR;
	}
	SESSION(h);
	if (ctl->AWS && n > 16000) return CKR_DATA_LEN_RANGE;
	CK_BYTE digest[64];
	CK_RV rv = CKR_OK;
	if (s->ecdsa_key && !signature) {
		*size = 132;
		return CKR_OK;
	} else if (s->ecdsa_key) {
		if (data) real->C_DigestUpdate(s->real, data, n);
		n = sizeof digest;
		rv = real->C_DigestFinal(s->real, data = digest, &n);
		if (rv == CKR_OK) rv = real->C_SignInit(s->real, &(CK_MECHANISM){CKM_ECDSA}, s->ecdsa_key);
		s->ecdsa_key = 0;
	}
	if (rv == CKR_OK) rv = data ? real->C_Sign(s->real, data, n, signature, size) : real->C_SignFinal(s->real, signature, size);
	if (rv != CKR_OK || !signature) return rv;
	if (take(&ctl->BadSignatures)) signature[*size / 4] ^= 1;
	ctl->Signatures++;
	return CKR_OK;
}

static CK_RV Sign(CK_SESSION_HANDLE h, CK_BYTE *data, CK_ULONG n, CK_BYTE *signature, CK_ULONG *size) {
	return finish(h, data ? data : (CK_BYTE *)"", n, signature, size);
}

static CK_RV SignFinal(CK_SESSION_HANDLE h, CK_BYTE *signature, CK_ULONG *size) { return finish(h, NULL, 0, signature, size); }
