// Preloaded into a program, this kills it just before its Nth change to the disk. N is $KILL_AT.
// Every sync, rename and unlink counts as a change, and one write in 32; with ONLY_RENAMES, only those.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

static void step(void) {
  static int steps;
  if (__atomic_add_fetch(&steps, 1, __ATOMIC_SEQ_CST) == atoi(getenv("KILL_AT"))) kill(getpid(), SIGKILL);
}

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

int rename(const char *from, const char *to) { return step(), REAL(rename)(from, to); }

#ifndef ONLY_RENAMES
int fsync(int fd) { return step(), REAL(fsync)(fd); }
int fdatasync(int fd) { return step(), REAL(fdatasync)(fd); }
int unlink(const char *path) { return step(), REAL(unlink)(path); }

ssize_t pwrite64(int fd, const void *bytes, size_t length, off64_t offset) {
  static int writes;
  if (++writes % 32 == 0) step();
  return REAL(pwrite64)(fd, bytes, length, offset);
}
#endif
