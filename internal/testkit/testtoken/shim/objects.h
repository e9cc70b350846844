// Objects and searches. A found handle is SoftHSM's, with a stamp in its upper half that says
// when, and for AWS in which session, it was found.

#define BARE(handle) ((handle) & 0xFFFFFFFF)

static CK_ULONG stamp(CK_SESSION_HANDLE h) { return (CK_ULONG)ctl->StaleHandles << 48 | (ctl->AWS ? h << 32 : 0); }
static int stale(CK_SESSION_HANDLE h, CK_OBJECT_HANDLE object) { return object - BARE(object) != stamp(h); }

static CK_ULONG private_keys(struct session *s, CK_OBJECT_HANDLE *keys, CK_ULONG room) {
	CK_OBJECT_CLASS class = CKO_PRIVATE_KEY;
	CK_ULONG n = 0;
	real->C_FindObjectsInit(s->real, &(CK_ATTRIBUTE){CKA_CLASS, &class, sizeof class}, 1);
	real->C_FindObjects(s->real, keys, room, &n);
	real->C_FindObjectsFinal(s->real);
	return n;
}

// Google's module knows only the keys that were there when it started. We note their labels at
// the first search.
static char labels[64][64];
static long listed = -1;

static int label_of_key(struct session *s, CK_OBJECT_HANDLE object, char label[64]) {
	CK_OBJECT_CLASS class = 0;
	CK_ATTRIBUTE read[] = {{CKA_CLASS, &class, sizeof class}, {CKA_LABEL, memset(label, 0, 64), 63}};
	real->C_GetAttributeValue(s->real, object, read, 2);
	return class == CKO_PRIVATE_KEY;
}

static void list_keys(struct session *s) {
	CK_OBJECT_HANDLE keys[COUNT(labels)];
	listed = private_keys(s, keys, COUNT(keys));
	for (long i = 0; i < listed; i++) label_of_key(s, keys[i], labels[i]);
}

static int unlisted(struct session *s, CK_OBJECT_HANDLE object) {
	char label[64];
	if (!ctl->Google || !label_of_key(s, object, label)) return 0;
	for (long i = 0; i < listed; i++)
		if (strcmp(label, labels[i]) == 0) return 0;
	return 1;
}

// A trust assertion is kept as a data object whose value joins the assertion's attributes. A
// search therefore finds it only with exactly the attributes that it was stored with.
struct disguise {
	CK_ATTRIBUTE attributes[4];
	char value[16384];
};

static void disguise_assertion(struct disguise *d, CK_ATTRIBUTE **template, CK_ULONG *n) {
	static const CK_ATTRIBUTE_TYPE parts[] = {0xD8444701, 0xD8444702, 0xD8444703, 0xD8444704, CKA_ISSUER, CKA_SERIAL_NUMBER};
	static CK_OBJECT_CLASS data = CKO_DATA;
	static CK_BBOOL yes = CK_TRUE, no = CK_FALSE;
	CK_ATTRIBUTE *first = *template, *end = first + *n;
	int assertion = 0;
	for (CK_ATTRIBUTE *a = first; a < end; a++) assertion |= a->type == CKA_CLASS && *(CK_ULONG *)a->pValue == 0xD8444764;
	if (!assertion) return;
	size_t size = 0;
	for (size_t i = 0; i < COUNT(parts); i++)
		for (CK_ATTRIBUTE *a = first; a < end; a++) {
			if (a->type != parts[i]) continue;
			if (size + 1 + a->ulValueLen > sizeof d->value) abort();
			d->value[size++] = i;
			memcpy(d->value + size, a->pValue, a->ulValueLen);
			size += a->ulValueLen;
		}
	CK_ATTRIBUTE object[] = {{CKA_CLASS, &data, sizeof data}, {CKA_VALUE, d->value, size}, {CKA_TOKEN, &yes, 1}, {CKA_PRIVATE, &no, 1}};
	*template = memcpy(d->attributes, object, sizeof object);
	*n = COUNT(object);
}

static CK_RV CreateObject(CK_SESSION_HANDLE h, CK_ATTRIBUTE *template, CK_ULONG n, CK_OBJECT_HANDLE *object) {
	SESSION(h);
	struct disguise d;
	disguise_assertion(&d, &template, &n);
	return real->C_CreateObject(s->real, template, n, object);
}

static CK_RV DestroyObject(CK_SESSION_HANDLE h, CK_OBJECT_HANDLE object) { SESSION(h); return real->C_DestroyObject(s->real, BARE(object)); }

static CK_RV GenerateKeyPair(CK_SESSION_HANDLE h, CK_MECHANISM *m, CK_ATTRIBUTE *public, CK_ULONG n_public,
		CK_ATTRIBUTE *private, CK_ULONG n_private, CK_OBJECT_HANDLE *public_key, CK_OBJECT_HANDLE *private_key) {
	SESSION(h);
	return real->C_GenerateKeyPair(s->real, m, public, n_public, private, n_private, public_key, private_key);
}

static CK_RV GetAttributeValue(CK_SESSION_HANDLE h, CK_OBJECT_HANDLE object, CK_ATTRIBUTE *template, CK_ULONG n) {
	SESSION(h);
	if (stale(h, object)) return CKR_OBJECT_HANDLE_INVALID;
	for (CK_ULONG i = 0; i < n; i++)
		if (ctl->NoAlwaysAttribute && template[i].type == CKA_ALWAYS_AUTHENTICATE) return CKR_ATTRIBUTE_TYPE_INVALID;
	CK_MECHANISM_TYPE only = ctl->OnlyMechanism;
	if (only && n == 1 && template->type == CKA_ALLOWED_MECHANISMS) {
		if (template->pValue) memcpy(template->pValue, &only, sizeof only);
		template->ulValueLen = sizeof only;
		return CKR_OK;
	}
	return real->C_GetAttributeValue(s->real, BARE(object), template, n);
}

static CK_RV FindObjectsInit(CK_SESSION_HANDLE h, CK_ATTRIBUTE *template, CK_ULONG n) {
	LOCKED_SESSION(h, EXCLUSIVE);
	if (ctl->Google && listed < 0) list_keys(s);
	struct disguise d;
	disguise_assertion(&d, &template, &n);
	return real->C_FindObjectsInit(s->real, template, n);
}

static CK_RV FindObjects(CK_SESSION_HANDLE h, CK_OBJECT_HANDLE *objects, CK_ULONG room, CK_ULONG *n) {
	SESSION(h);
	CK_ULONG found = 0;
	CK_RV rv = real->C_FindObjects(s->real, objects, room, &found);
	*n = 0;
	for (CK_ULONG i = 0; i < found; i++)
		if (!unlisted(s, objects[i])) objects[(*n)++] = objects[i] | stamp(h);
	return rv;
}

static CK_RV FindObjectsFinal(CK_SESSION_HANDLE h) { SESSION(h); return real->C_FindObjectsFinal(s->real); }
