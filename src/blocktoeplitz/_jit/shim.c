/* Calls a native kernel from Python. It checks the arguments against the kernel's signatures,
 * which signatures.py spells, and lays them out as the 64-bit words that Numba's code takes.
 *
 * It includes no header of Python, NumPy or the C library, so a machine needs none to build it, and
 * one binary serves every version of Python, with or without the GIL. native.py loads it by ctypes.
 */
typedef __INTPTR_TYPE__ Size;
typedef struct Object Object;

/* From Python's stable ABI. */
enum { METH_FASTCALL = 0x80 };
typedef struct { const char *name; Object *(*call)(Object *, Object **, Size); int flags; const char *doc; } Method;
extern Object *PyExc_TypeError;
Object *PyBool_FromLong(long), *PyFloat_FromDouble(double), *PyLong_FromLongLong(long long);
Object *PyBytes_FromStringAndSize(const char *, Size), *Py_BuildValue(const char *, ...);
Object *PyCFunction_NewEx(Method *, Object *, Object *), *PyImport_ImportModule(const char *);
Object *PyErr_Format(Object *, const char *, ...), *PyErr_Occurred(void);
Object *PyObject_CallMethod(Object *, const char *, const char *, ...), *PyObject_Type(Object *);
Object *PyTuple_GetItem(Object *, Size);
void Py_DecRef(Object *), PyErr_Clear(void), PyErr_SetObject(Object *, Object *);
void *PyEval_SaveThread(void), PyEval_RestoreThread(void *);
int PyObject_IsTrue(Object *), PyType_IsSubtype(Object *, Object *);
char *PyBytes_AsString(Object *);
double PyFloat_AsDouble(Object *);
long long PyLong_AsLongLong(Object *);
Size PyTuple_Size(Object *);

/* From NumPy's ABI: what follows the object's header in an array, and in a dtype. */
enum { C_CONTIGUOUS = 0x1, ALIGNED = 0x100, WRITEABLE = 0x400 };
typedef struct { char *data; int ndim; Size *shape, *strides; Object *base, *dtype; int flags; } Array;
typedef struct { Object *scalar_type; char kind, code, byte_order; } Dtype;
static Object *ndarray;
static Size header_size;
#define FIELDS(Type, object) ((const Type *)((const char *)(object) + header_size))

/* Numba's code calls these two by names of its own. */
double ldexp(double, int), frexp(double, int *);
double numba_ldexp(double x, int exponent) { return ldexp(x, exponent); }
double numba_frexp(double x, int *exponent) { return frexp(x, exponent); }

/* An array takes two letters of a signature and at most 5 + 2 * 9 words, so the words always fit. */
enum { LETTERS = 64, WORDS = LETTERS / 2 * 23 };
typedef union { Size integer; double real; void *pointer; char flag; } Word;
typedef struct { const char *pickle; int size; } Error;
typedef int Entry(Word *result, const Error **error, const Word *arguments);
typedef struct { Entry *entries[2]; char signatures[2][LETTERS], name[LETTERS]; } Kernel;
typedef struct { const char *letter; Word *word; } Cursor;

const char *source_digest = SOURCE_DIGEST;

/* How many of the levels in levels.py both the CPU and the operating system support. */
#ifdef __x86_64__
#include <cpuid.h> /* the compiler's own */
#define HAS(bits, wanted) (((bits) & (wanted)) == (wanted))
int supported_levels(void) {
    unsigned _, basic, extended = 0, later = 0, saved = 0;
    __cpuid(1, _, _, basic, _);
    __get_cpuid(0x80000001, &_, &_, &extended, &_);
    __get_cpuid_count(7, 0, &_, &later, &_, &_);
    if (basic & bit_OSXSAVE) __asm__("xgetbv" : "=a"(saved), "=d"(_) : "c"(0)); /* the registers that the system saves */
    if (!HAS(basic, bit_SSE3 | bit_SSSE3 | bit_SSE4_1 | bit_SSE4_2 | bit_POPCNT)) return 0;
    if (!HAS(basic, bit_AVX | bit_FMA | bit_F16C | bit_MOVBE) || !HAS(later, bit_AVX2 | bit_BMI | bit_BMI2)) return 1;
    if (!HAS(extended, bit_LZCNT) || !HAS(saved, 0x6)) return 1;
    if (!HAS(later, bit_AVX512F | bit_AVX512BW | bit_AVX512CD | bit_AVX512DQ | bit_AVX512VL)) return 2;
    return HAS(saved, 0xe6) ? 3 : 2;
}
#else
int supported_levels(void) { return 1; }
#endif

/* Learn the type of arrays from a sample of shape (2, 3); 0 unless it is laid out as above. */
int meet_numpy(Object *sample, Size object_size, void *data) {
    ndarray = PyObject_Type(sample), header_size = object_size;
    const Array *array = FIELDS(Array, sample);
    return array->data == data && array->ndim == 2 && array->shape[1] == 3 && FIELDS(Dtype, array->dtype)->code == 'd';
}

static int put_array(Cursor *at, Object *object, char letter, int ndim) {
    Object *type = PyObject_Type(object);
    int is_array = PyType_IsSubtype(type, ndarray);
    Py_DecRef(type);
    if (!is_array) return 0;
    const Array *array = FIELDS(Array, object);
    const Dtype *dtype = FIELDS(Dtype, array->dtype);
    int needed = C_CONTIGUOUS | ALIGNED | (letter == 'f' || letter == 'c' ? 0 : WRITEABLE);
    int is_complex = letter == 'C' || letter == 'c';
    int has_dtype = letter == 'I' ? dtype->code == 'l' || dtype->code == 'q' : dtype->code == (is_complex ? 'D' : 'd');
    if (!has_dtype || dtype->byte_order == '>' || array->ndim != ndim || (array->flags & needed) != needed) return 0;
    /* Numba's array is two owners, a count, an item's size, the data, the shape and the strides. */
    Word *word = at->word;
    Size count = 1, item_size = is_complex ? 16 : 8;
    for (int axis = ndim - 1; axis >= 0; axis--) {
        word[5 + ndim + axis].integer = count * item_size;
        count *= word[5 + axis].integer = array->shape[axis];
    }
    word[0].pointer = word[1].pointer = 0;
    word[2].integer = count, word[3].integer = item_size, word[4].pointer = array->data;
    at->word += 5 + 2 * ndim;
    return 1;
}

/* Lay out one argument as the signature's next letters say; 0 if it does not match them. */
static int put(Cursor *at, Object *object) {
    char letter = *at->letter;
    if (letter == ')' || !letter) return 0;
    char following = *++at->letter;
    if (letter == '(') {
        for (Size i = 0, size = PyTuple_Size(object); i < size; i++)
            if (!put(at, PyTuple_GetItem(object, i))) return 0;
        return *at->letter++ == ')' && !PyErr_Occurred();
    }
    if (following >= '0' && following <= '9') return at->letter++, put_array(at, object, letter, following - '0');
    if (letter == 'f') at->word++->real = PyFloat_AsDouble(object);
    else at->word++->integer = letter == 'i' ? PyLong_AsLongLong(object) : PyObject_IsTrue(object);
    return !PyErr_Occurred();
}

/* Numba keeps each error that a kernel can raise as a pickle of (class, arguments, place). */
static Object *raise_error(const Error *error) {
    Object *pickle = PyImport_ImportModule("pickle");
    Object *bytes = pickle ? PyBytes_FromStringAndSize(error->pickle, error->size) : 0;
    Object *parts = bytes ? PyObject_CallMethod(pickle, "loads", "O", bytes) : 0;
    if (parts) PyErr_SetObject(PyTuple_GetItem(parts, 0), PyTuple_GetItem(parts, 1));
    Py_DecRef(parts), Py_DecRef(bytes), Py_DecRef(pickle);
    return 0;
}

static Object *call(Object *self, Object **arguments, Size count) {
    const Kernel *kernel = (const Kernel *)PyBytes_AsString(self);
    for (int form = 0; form < 2 && kernel->entries[form]; form++) {
        Word words[WORDS], result;
        Cursor at = {kernel->signatures[form] + 2, words}; /* past the result's letter and "(" */
        Size matched = 0;
        while (matched < count && put(&at, arguments[matched])) matched++;
        if (matched < count || *at.letter != ')') {
            PyErr_Clear();
            continue;
        }
        const Error *error = 0;
        void *thread = PyEval_SaveThread();
        int status = kernel->entries[form](&result, &error, words);
        PyEval_RestoreThread(thread);
        if (status > 0) return raise_error(error);
        switch (kernel->signatures[form][0]) {
            case 'b': return PyBool_FromLong(result.flag);
            case 'f': return PyFloat_FromDouble(result.real);
            case 'i': return PyLong_FromLongLong(result.integer);
            default: return Py_BuildValue("");
        }
    }
    return PyErr_Format(PyExc_TypeError, "the arguments of the kernel %s match none of its signatures: %s %s",
                        kernel->name, kernel->signatures[0], kernel->signatures[1]);
}

static int copy_text(char *target, const char *text) {
    for (int i = 0; text && (target[i] = text[i]); i++)
        if (i == LETTERS - 1) return 0;
    return 1;
}

/* The Python function for a kernel. One that has no complex signature gets null for that. */
Object *bind_kernel(const char *name, const char *real, Entry *real_entry, const char *complex, Entry *complex_entry) {
    static Method method = {"kernel", call, METH_FASTCALL, 0};
    Kernel kernel = {{real_entry, complex_entry}, {""}, ""};
    if (!copy_text(kernel.name, name) || !copy_text(kernel.signatures[0], real) || !copy_text(kernel.signatures[1], complex))
        return PyErr_Format(PyExc_TypeError, "the name or a signature of the kernel %s is too long", name);
    Object *self = PyBytes_FromStringAndSize((const char *)&kernel, sizeof kernel);
    Object *function = self ? PyCFunction_NewEx(&method, self, 0) : 0;
    Py_DecRef(self);
    return function;
}
