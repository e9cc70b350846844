// A PKCS#11 module that passes calls on to SoftHSM2, with the faults that Controls in shim.go
// asks for. It has the functions that Signmill calls, and no others.

#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

#include "controls.h"
#include "pkcs11go.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))

static struct controls *ctl;
static CK_FUNCTION_LIST *real;

// take uses up one of a counted fault.
static int take(_Atomic long long *left) {
	long long n = *left;
	while (n > 0 && !atomic_compare_exchange_weak(left, &n, n - 1)) {}
	return n > 0;
}

static void pause_for(long long ns) {
	struct timespec left = {ns / 1000000000, ns % 1000000000};
	while (ns > 0 && nanosleep(&left, &left) != 0) {}
}

static void maybe_hang(_Atomic long long *left) {
	long long release = ctl->Release;
	if (!take(left)) return;
	ctl->Hung++;
	while (ctl->Release == release) pause_for(1000000);
	ctl->Hung--;
}

#include "sessions.h"
#include "objects.h"
#include "signing.h"

static CK_RV Initialize(void *args) {
	if (take(&ctl->InitFailures)) return CKR_GENERAL_ERROR;
	ctl->Initializations++;
	disconnects_seen = ctl->Disconnect;
	return real->C_Initialize(args);
}

static CK_RV Finalize(void *reserved) {
	EXCLUSIVE;
	close_all();
	listed = -1;
	return real->C_Finalize(reserved);
}

static CK_RV GetInfo(CK_INFO *info) {
	CK_RV rv = real->C_GetInfo(info);
	if (ctl->Google) memcpy(info->manufacturerID, "Google                          ", 32);
	return rv;
}

static CK_RV unsupported(void) { return CKR_FUNCTION_NOT_SUPPORTED; }

// beside returns the path of a file in this library's folder.
static const char *beside(const char *name) {
	static char path[PATH_MAX];
	Dl_info self;
	dladdr(beside, &self);
	snprintf(path, sizeof path, "%.*s/%s", (int)(strrchr(self.dli_fname, '/') - self.dli_fname), self.dli_fname, name);
	return path;
}

CK_RV C_GetFunctionList(CK_FUNCTION_LIST **out) {
	static CK_FUNCTION_LIST list;
	*out = &list;
	if (real) return CKR_OK;

	int fd = open(beside("controls"), O_RDWR);
	ctl = mmap(NULL, sizeof *ctl, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
	close(fd);
	void *library = dlopen(beside("softhsm.so"), RTLD_NOW);
	if (ctl == MAP_FAILED || !library) abort();
	((CK_C_GetFunctionList)dlsym(library, "C_GetFunctionList"))(&real);

	list.version = real->version;
	for (size_t at = offsetof(CK_FUNCTION_LIST, C_Initialize); at < sizeof list; at += sizeof(void *))
		*(void **)((char *)&list + at) = unsupported;
#define HAS(name) list.C_##name = name
	HAS(Initialize); HAS(Finalize); HAS(GetInfo);
	HAS(GetSlotList); HAS(GetSlotInfo); HAS(GetTokenInfo); HAS(InitToken); HAS(InitPIN);
	HAS(OpenSession); HAS(CloseSession); HAS(GetSessionInfo); HAS(Login); HAS(Logout);
	HAS(CreateObject); HAS(DestroyObject); HAS(GenerateKeyPair); HAS(GetAttributeValue);
	HAS(FindObjectsInit); HAS(FindObjects); HAS(FindObjectsFinal);
	HAS(GetMechanismList); HAS(SignInit); HAS(Sign); HAS(SignUpdate); HAS(SignFinal);
	return CKR_OK;
}
