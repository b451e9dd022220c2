// Preloaded into a program, it appends to the file $SYNC_LOG the path of each file or directory that it has synced.
#define _GNU_SOURCE
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static int noted(long call, int fd) {
  if (syscall(call, fd) < 0) return -1;
  char link[32], line[PATH_MAX];
  snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
  ssize_t length = readlink(link, line, sizeof line - 1);
  int log = open(getenv("SYNC_LOG"), O_WRONLY | O_CREAT | O_APPEND, 0600);
  if (length < 0 || log < 0) abort();
  line[length++] = '\n';
  if (write(log, line, length) != length) abort();
  return close(log);
}

int fsync(int fd) { return noted(SYS_fsync, fd); }
int fdatasync(int fd) { return noted(SYS_fdatasync, fd); }
