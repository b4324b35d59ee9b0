package transport

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"math/rand"
	"reflect"
	"slices"
	"testing"
	"testing/quick"

	"nbdcpy/transport/internal/driver"
)

// constantsIn returns the names of a file's constants, in the order that numbers them.
func constantsIn(t *testing.T, path string) (names []string) {
	file, err := parser.ParseFile(token.NewFileSet(), path, nil, 0)
	if err != nil {
		t.Fatal(err)
	}
	for node := range ast.Preorder(file) {
		if spec, ok := node.(*ast.ValueSpec); ok {
			names = append(names, spec.Names[0].Name)
		}
	}
	return names
}

func TestDriversNumberTheConstantsAsTheContractDoes(t *testing.T) {
	want := slices.DeleteFunc(constantsIn(t, "op.go"), func(name string) bool { return name == "Source" || name == "Destination" })
	if got := constantsIn(t, "internal/driver/op.go"); !slices.Equal(got, want) {
		t.Errorf("the drivers have %v, want %v", got, want)
	}
}

func TestEveryFieldOfInfoReachesTheCaller(t *testing.T) {
	random := rand.New(rand.NewSource(1))
	for range 20 {
		value, _ := quick.Value(reflect.TypeFor[driver.Info](), random)
		info := value.Interface().(driver.Info)
		if got, want := fmt.Sprintf("%+v", *publicInfo(&info)), fmt.Sprintf("%+v", info); got != want {
			t.Fatalf("got %s, want %s", got, want)
		}
	}
}
