// Allocates in C from many goroutines, keeps one block only in Go's heap, and recovers from a nil dereference.
package main

// #include <stdlib.h>
// #include <string.h>
import "C"

import (
	"fmt"
	"sync"
	"sync/atomic"
	"unsafe"
)

var kept = map[int]unsafe.Pointer{}

func main() {
	var total int64
	var workers sync.WaitGroup
	for worker := 0; worker < 8; worker++ {
		workers.Add(1)
		go func() {
			defer workers.Done()
			for i := 0; i < 1000; i++ {
				text := C.CString("x")
				atomic.AddInt64(&total, int64(C.strlen(text)))
				C.free(unsafe.Pointer(text))
			}
		}()
	}
	workers.Wait()
	kept[0] = C.malloc(100)
	defer func() {
		if recover() != nil {
			fmt.Println("recovered", total)
		}
	}()
	var nothing *int
	*nothing = 1
}
