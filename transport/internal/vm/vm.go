// Package vm holds what all kinds of VM have in common. Package transport explains it, in vm.go.
package vm
