// Slots, sessions and logins. A session's handle is its index in a table, so a new session takes
// the number of a dead one, as on real devices.

static struct session {
	CK_SESSION_HANDLE real; // 0 if the entry is free
	CK_OBJECT_HANDLE ecdsa_key; // set while we hash for a combined ECDSA mechanism
} sessions[1024];

// SoftHSM crashes if a session closes under a call, so calls share this lock and closing takes it.
static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
static void unlock(int *unused) { pthread_rwlock_unlock(&lock); }
#define SHARED __attribute__((cleanup(unlock))) int held = pthread_rwlock_rdlock(&lock)
#define EXCLUSIVE __attribute__((cleanup(unlock))) int held = pthread_rwlock_wrlock(&lock)

static _Atomic long long kills_seen, logouts_seen, disconnects_seen;
static long long open_here;

static void close_one(struct session *s) {
	if (!s->real) return;
	real->C_CloseSession(s->real);
	*s = (struct session){0};
	open_here--;
	ctl->OpenSessions--;
}

static void close_all(void) {
	for (size_t i = 0; i < COUNT(sessions); i++) close_one(&sessions[i]);
}

// catch_up carries out the events that were asked for since the last call.
static void catch_up(void) {
	if (!ctl->Absent && kills_seen == ctl->KillSessions && logouts_seen == ctl->Logout) return;
	EXCLUSIVE;
	long long kills = ctl->KillSessions, logouts = ctl->Logout;
	if (ctl->Absent || kills != kills_seen) close_all();
	for (size_t i = 0; logouts != logouts_seen && i < COUNT(sessions); i++)
		if (sessions[i].real) real->C_Logout(sessions[i].real);
	kills_seen = kills;
	logouts_seen = logouts;
}

// SLOT and SESSION begin a function: they check its handle and turn it into SoftHSM's.
#define CONNECTED if (disconnects_seen != ctl->Disconnect) return CKR_DEVICE_ERROR
#define SLOT(id) CONNECTED; catch_up(); if (ctl->Absent) return CKR_TOKEN_NOT_PRESENT; id -= ctl->SlotShift
#define LOCKED_SESSION(h, LOCK) \
	CONNECTED; \
	catch_up(); \
	LOCK; \
	if (ctl->Absent) return CKR_DEVICE_REMOVED; \
	if (h >= COUNT(sessions) || !sessions[h].real) return CKR_SESSION_HANDLE_INVALID; \
	struct session *s = &sessions[h]
#define SESSION(h) LOCKED_SESSION(h, SHARED)

static CK_RV GetSlotList(CK_BBOOL present, CK_SLOT_ID *ids, CK_ULONG *n) {
	catch_up();
	EXCLUSIVE;
	CK_RV rv = real->C_GetSlotList(present, ids, n);
	if (ctl->Absent) {
		*n = 0;
		return rv == CKR_BUFFER_TOO_SMALL ? CKR_OK : rv;
	}
	for (CK_ULONG i = 0; rv == CKR_OK && ids && i < *n; i++) ids[i] += ctl->SlotShift;
	return rv;
}

static CK_RV GetSlotInfo(CK_SLOT_ID id, CK_SLOT_INFO *info) { SLOT(id); return real->C_GetSlotInfo(id, info); }

static CK_RV GetTokenInfo(CK_SLOT_ID id, CK_TOKEN_INFO *info) {
	SLOT(id);
	CK_RV rv = real->C_GetTokenInfo(id, info);
	long long tries = ctl->LockAfter - ctl->FailedLogins;
	if (ctl->LockAfter && tries <= 1) info->flags |= tries == 1 ? CKF_USER_PIN_FINAL_TRY : CKF_USER_PIN_LOCKED;
	if (ctl->Google || ctl->NoLogin || ctl->HidesLoginFlag) info->flags &= ~CKF_LOGIN_REQUIRED;
	if (ctl->PINPad) info->flags |= CKF_PROTECTED_AUTHENTICATION_PATH;
	if (!ctl->CountsWrongPINs) info->flags &= ~CKF_USER_PIN_COUNT_LOW;
	return rv;
}

static CK_RV InitToken(CK_SLOT_ID id, CK_UTF8CHAR *pin, CK_ULONG n, CK_UTF8CHAR *label) {
	SLOT(id);
	return real->C_InitToken(id, pin, n, label);
}

static CK_RV OpenSession(CK_SLOT_ID id, CK_FLAGS flags, void *app, CK_NOTIFY notify, CK_SESSION_HANDLE *h) {
	SLOT(id);
	EXCLUSIVE;
	if (ctl->AWS && !(flags & CKF_RW_SESSION)) return CKR_ARGUMENTS_BAD;
	CK_SESSION_HANDLE place = 1;
	while (place < COUNT(sessions) && sessions[place].real) place++;
	if (place == COUNT(sessions) || (ctl->SessionLimit && open_here >= ctl->SessionLimit)) return CKR_SESSION_COUNT;
	CK_RV rv = real->C_OpenSession(id, flags, app, notify, &sessions[place].real);
	if (rv != CKR_OK) return rv;
	if (ctl->StickyLogin) real->C_OpenSession(id, flags, NULL, NULL, &(CK_SESSION_HANDLE){0});
	if (ctl->Google || ctl->NoLogin) real->C_Login(sessions[place].real, CKU_USER, (CK_UTF8CHAR *)PIN, strlen(PIN));
	open_here++;
	ctl->OpenSessions++;
	*h = place;
	return CKR_OK;
}

static CK_RV CloseSession(CK_SESSION_HANDLE h) { LOCKED_SESSION(h, EXCLUSIVE); close_one(s); return CKR_OK; }
static CK_RV InitPIN(CK_SESSION_HANDLE h, CK_UTF8CHAR *pin, CK_ULONG n) { SESSION(h); return real->C_InitPIN(s->real, pin, n); }
static CK_RV Logout(CK_SESSION_HANDLE h) { SESSION(h); return real->C_Logout(s->real); }

static CK_RV GetSessionInfo(CK_SESSION_HANDLE h, CK_SESSION_INFO *info) {
	SESSION(h);
	CK_RV rv = real->C_GetSessionInfo(s->real, info);
	if (ctl->ClaimsLogin) info->state = CKS_RW_USER_FUNCTIONS;
	return rv;
}

static CK_RV Login(CK_SESSION_HANDLE h, CK_USER_TYPE user, CK_UTF8CHAR *pin, CK_ULONG n) {
	maybe_hang(&ctl->LoginHangs);
	SESSION(h);
	if (ctl->LockAfter && ctl->FailedLogins >= ctl->LockAfter) return CKR_PIN_LOCKED;
	ctl->Logins++;
	if (ctl->NoLogin) return CKR_USER_PIN_NOT_INITIALIZED;
	if (ctl->LoginCode) return ctl->LoginCode;
	if (ctl->PINPad && !pin) {
		pin = (CK_UTF8CHAR *)PIN;
		n = strlen(PIN);
	}
	int wrong_user = ctl->UserType && user == CKU_USER;
	if (ctl->UserType && user == ctl->UserType) user = CKU_USER;
	if (user > CKU_CONTEXT_SPECIFIC) return CKR_USER_TYPE_INVALID;
	CK_RV rv = ctl->RefusePIN || wrong_user ? CKR_PIN_INCORRECT : real->C_Login(s->real, user, pin, n);
	if (rv != CKR_PIN_INCORRECT) return rv;
	ctl->FailedLogins++;
	return ctl->WrongPINCode ? ctl->WrongPINCode : rv;
}
