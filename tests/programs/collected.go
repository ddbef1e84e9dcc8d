// Keeps ever more objects, until its input ends. Like any service that resolves names, it is linked to libc.
package main

import "C"

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"time"
)

var kept [][]byte

func main() {
	go func() {
		for range time.Tick(20 * time.Millisecond) {
			kept = append(kept, bytes.Repeat([]byte{1}, 20000))
		}
	}()
	fmt.Println("ready", os.Getpid())
	io.Copy(io.Discard, os.Stdin)
}
