package bpf

// The object is committed, so that building needs only Go. One serves every
// little-endian machine. Block placement would make loops that Linux 6.1 refuses.

//go:generate go run ./internal/layoutgen xdp/layout.h
//go:generate go tool bpf2go -cc clang-16 -strip llvm-strip-16 -target bpfel -no-global-types -type captured xdp xdp/rplfwd.c -- -mcpu=v3 -mllvm -disable-block-placement -Wall -Wextra -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu
