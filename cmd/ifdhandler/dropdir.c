// pcscd numbers readers among those whose library path is the same string. A USB reader's is made
// from PCSCLITE_HP_DROPDIR and an added reader's is its LIBPATH, so two spellings of one folder give
// two readers one Lun, and no call says which of them it means.
//
// pcscd loads reader.conf's drivers before it reads the variable. So where that names the folder
// that this library was loaded from, it is given the same spelling.

#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include <dlfcn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

static const char variable[] = "PCSCLITE_HP_DROPDIR";

// It runs before Go's runtime starts, while pcscd has no thread that reads the environment.
__attribute__((constructor(102))) static void respell_dropdir(void)
{
	const char *theirs = getenv(variable);
	Dl_info self;
	if (!theirs || !dladdr(variable, &self) || !self.dli_fname)
		return;
	char *ours = strdup(self.dli_fname);
	if (!ours)
		return;
	// FOLDER/NAME.bundle/Contents/Linux/LIBRARY
	char *slash = ours;
	for (int parts = 0; parts < 4 && slash; parts++)
		if ((slash = strrchr(ours, '/')))
			*slash = '\0';
	struct stat a, b;
	if (slash && strcmp(ours, theirs) != 0 && stat(ours, &a) == 0 && stat(theirs, &b) == 0 &&
	    a.st_dev == b.st_dev && a.st_ino == b.st_ino)
		setenv(variable, ours, 1);
	free(ours);
}
