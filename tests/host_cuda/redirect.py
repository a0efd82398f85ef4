"""Points the functions of CuPy's Cython modules at Python methods of the same names.

Other Cython modules call them through the C pointers in `__pyx_capi__`, which they read on import.
Each pointer is replaced with a C function, since a ctypes callback could not raise.
"""

import ctypes
import importlib
import sys

from harness.compiling import shared_library

_PRELUDE = """
#include <stddef.h>
#include <stdint.h>
typedef struct PyObject PyObject;
typedef int cudaMemcpyKind;
PyObject* PyObject_CallFunction(PyObject*, const char*, ...);
long long PyLong_AsLongLong(PyObject*);
double PyFloat_AsDouble(PyObject*);
void Py_DecRef(PyObject*);
"""
# How each return type is converted, and the value that makes Cython look for an exception.
_RETURNS = {
    "int": ("PyLong_AsLongLong", -1),
    "intptr_t": ("PyLong_AsLongLong", 0),
    "float": ("PyFloat_AsDouble", 0),
}


def _trampoline(name, signature):
    returned, _, listed = signature[:-1].partition("(")
    kinds = [kind for kind in listed.split(", ") if kind != "void" and "__pyx" not in kind]
    declared = ", ".join(f"{kind} p{i}" for i, kind in enumerate(kinds)) or "void"
    codes = "".join("O" if kind == "PyObject *" else "L" for kind in kinds)
    passed = "".join(
        f", ({'PyObject*' if c == 'O' else 'long long'})p{i}" for i, c in enumerate(codes)
    )
    ending = "return answer;"
    if conversion := _RETURNS.get(returned.strip()):
        ending = f"if (!answer) return {conversion[1]};"
        ending += f" {returned} value = {conversion[0]}(answer); Py_DecRef(answer); return value;"
    return (
        f"PyObject* target_{name};\n{returned} call_{name}({declared}) {{\n"
        f'  PyObject* answer = PyObject_CallFunction(target_{name}, "({codes})"{passed});\n'
        f"  {ending}\n}}\n"
    )


def redirect(replacements):
    assert "cupy" not in sys.modules, "too late: CuPy has read the pointers"
    python = ctypes.PyDLL(None)
    python.PyCapsule_GetName.restype = ctypes.c_char_p
    found, source = [], _PRELUDE
    for module_name, replacement in replacements.items():
        module = importlib.import_module(f"cupy_backends.cuda.api.{module_name}")
        for name in vars(type(replacement)).keys() & module.__pyx_capi__.keys():
            found.append(
                (name, ctypes.py_object(module.__pyx_capi__[name]), getattr(replacement, name))
            )
            setattr(module, name, found[-1][2])
    found.sort(key=lambda entry: entry[0])
    for name, capsule, _ in found:
        source += _trampoline(name, python.PyCapsule_GetName(capsule).decode())
    library = shared_library(source, "c")
    for name, capsule, method in found:
        python.Py_IncRef(ctypes.py_object(method))  # CuPy's destructors call it during exit
        ctypes.c_void_p.in_dll(library, f"target_{name}").value = id(method)
        python.PyCapsule_SetPointer(capsule, ctypes.cast(library[f"call_{name}"], ctypes.c_void_p))
