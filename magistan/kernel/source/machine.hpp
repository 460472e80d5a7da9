// The interpreter of the register programs that `tape.py` writes. Each instruction acts on all lanes.
#pragma once

#include "call.hpp"
#include "functions.hpp"

// As `Operation` in `tape.py`.
enum Operation {
  ADD,
  SUBTRACT,
  MULTIPLY,
  DIVIDE,
  MULTIPLY_ADD,
  MULTIPLY_SUBTRACT,
  LARGER,
  POWER,
  STEP,
  SQRT,
  EXP,
  LOG,
  SIN,
  COS,
  TAN,
  TANH,
  ERF,
  LOG_GAMMA,
  LOG_CDF,
  ATAN,
  TRUNC,
  OPERATIONS
};

// Its registers, in bytes from the first.
struct Instruction {
  uint32_t target, a, b, c;
};

// Some instructions, and where their results belong.
struct Part {
  struct Output {
    int64_t slot;
    const Lanes* source;
  };
  // Instructions in a row that have one operation.
  struct Stretch {
    int64_t operation;
    Span<Instruction> code;
  };
  Span<Stretch> stretches;
  Span<Output> outputs;
  int64_t slots = 0;  // how many its results may fill
};

// A program with its registers.
//
// `setup` holds what follows from a subject's parameters and a segment's data, and `prepare` what follows from a
// site's. Each must run again when its inputs have changed. The other parts need those two, and never each other.
class Machine {
 public:
  Machine() = default;
  explicit Machine(const Bundle& program) : program_(program) {
    const Span<double> constants = program.reals("registers");
    registers_ = allocate<Lanes>(constants.size);
    for (int64_t i = 0; i < constants.size; i++) registers_[i] = constants[i];
    setup_ = part("setup");
    prepare_ = part("prepare");
  }

  // The registers that hold the inputs of this name. With a `size`, there must be so many.
  Span<Lanes> input(const char* name, int64_t size = -1) const {
    const Span<int32_t> place = program_.bundle("inputs").array<int32_t>(name, 2);
    if (size >= 0 && place[1] != size) fail(BAD_ARGUMENT, name);
    return registers_.slice(place[0], place[1]);
  }

  // With a number of `slots`, its results must fit in them.
  Part part(const char* name, int64_t slots = -1) const {
    const Bundle bundle = program_.bundle(name);
    const Span<int32_t> code = bundle.array<int32_t>("code"), outputs = bundle.array<int32_t>("outputs");
    const Span<Instruction> all = allocate<Instruction>(code.size / 5);
    Part part{{allocate<Part::Stretch>(all.size).data, 0},
              allocate<Part::Output>(outputs.size / 2),
              slots < 0 ? bundle.whole("slots") : slots};
    const auto place = [&](int32_t index) { return uint32_t(sizeof(Lanes) * (&registers_[index] - registers_.data)); };
    for (int64_t k = 0; k < all.size; k++) {
      const int32_t* own = &code[5 * k];
      if (own[0] < 0 || own[0] >= OPERATIONS) fail(BAD_ARGUMENT, name);
      all[k] = {place(own[1]), place(own[2]), place(own[3]), place(own[4])};
      if (!k || own[0] != own[-5]) part.stretches.data[part.stretches.size++] = {own[0], {&all[k], 0}};
      part.stretches[part.stretches.size - 1].code.size++;
    }
    for (int64_t k = 0; k < part.outputs.size; k++) {
      if (outputs[2 * k] < 0 || outputs[2 * k] >= part.slots) fail(BAD_ARGUMENT, name);
      part.outputs[k] = {outputs[2 * k], &registers_[outputs[2 * k + 1]]};
    }
    return part;
  }

  void setup() const { run(setup_); }
  void prepare() const { run(prepare_); }

  // Runs `part` and stores its results. Those that are always zero are left alone.
  INLINE void compute(const Part& part, Lanes* results) const {
    run(part);
    for (const Part::Output& output : part.outputs) results[output.slot] = *output.source;
  }

  // The largest magnitude among its results that are finite, or zero.
  Lanes largest(const Part& part) const {
    run(part);
    Lanes found = 0.0;
    for (const Part::Output& output : part.outputs) {
      found = max(found, select(is_finite(*output.source), abs(*output.source), 0.0));
    }
    return found;
  }

  // As `compute`, but adds them to the totals of the `chosen` lanes.
  INLINE void accumulate(const Part& part, Lanes* totals, const Mask& chosen) const {
    run(part);
    for (const Part::Output& output : part.outputs) {
      totals[output.slot] += select(chosen, *output.source, 0.0);
    }
  }

  // Where each of its results is after `run`.
  Span<const Lanes*> results(const Part& part) const {
    const Span<const Lanes*> places = allocate<const Lanes*>(part.slots);
    places.fill(allocate<Lanes>(1).data);
    for (const Part::Output& output : part.outputs) places[output.slot] = output.source;
    return places;
  }

  INLINE void run(const Part& part) const {
    char* const first = reinterpret_cast<char*>(registers_.data);
    const auto at = [first](uint32_t place) -> Lanes& { return *reinterpret_cast<Lanes*>(first + place); };
    for (const Part::Stretch& stretch : part.stretches) {
      const Instruction *each = stretch.code.data, *const end = each + stretch.code.size;
#define THROUGHOUT(result)      \
  do at(each->target) = result; \
  while (++each != end)
      // The commonest come first.
      if (stretch.operation == MULTIPLY_ADD) {
        THROUGHOUT(at(each->a) * at(each->b) + at(each->c));
      } else if (stretch.operation == MULTIPLY) {
        THROUGHOUT(at(each->a) * at(each->b));
      } else if (stretch.operation == ADD) {
        THROUGHOUT(at(each->a) + at(each->b));
      } else if (stretch.operation == MULTIPLY_SUBTRACT) {
        THROUGHOUT(at(each->c) - at(each->a) * at(each->b));
      } else if (stretch.operation == SUBTRACT) {
        THROUGHOUT(at(each->a) - at(each->b));
      } else if (stretch.operation == DIVIDE) {
        THROUGHOUT(at(each->a) / at(each->b));
      } else {
        THROUGHOUT(function(stretch.operation, at(each->a), at(each->b), at(each->c)));
      }
    }
  }

 private:
  __attribute__((noinline)) static Lanes function(int64_t operation, const Lanes& a, const Lanes& b, const Lanes& c) {
    switch (operation) {
      case LARGER:
        return select(b == b, max(a, b), b);
      case POWER:
        return pow(a, b);
      case STEP:
        return select(a > 0.0, 1.0, 0.0);
      case SQRT:
        return sqrt(a);
      case EXP:
        return exp(a);
      case LOG:
        return log(a);
      case SIN:
        return wave<false>(a);
      case COS:
        return wave<true>(a);
      case TAN:
        return by_lane([](double x) { return tan(x); }, a);
      case TANH:
        return by_lane([](double x) { return tanh(x); }, a);
      case ERF:
        return by_lane([](double x) { return erf(x); }, a);
      case ATAN:
        return by_lane([](double x) { return atan(x); }, a);
      case TRUNC:
        return by_lane([](double x) { return trunc(x); }, a);
      case LOG_GAMMA:
        return by_lane([&](double x) { return log_gamma(x, int(b[0])); }, a);
      default:  // LOG_CDF, whose degrees of freedom are 0 for the normal
        return by_lane([&](double z) { return b[0] ? log_student_cdf(z, b[0], c[0]) : log_normal_cdf(z); }, a);
    }
  }

  Bundle program_;
  Span<Lanes> registers_;
  Part setup_, prepare_;
};

// Evaluates a program's part `value` at many sites. `inputs` is (inputs, sites), and `results` (slots, sites).
inline void evaluate(const Bundle& arguments) {
  const Machine machine(arguments.bundle("program"));
  const Span<Lanes> given = machine.input("given");
  const Part part = machine.part("value");
  const int64_t sites = int64_t(arguments.number("sites"));
  const Span<double> inputs = arguments.reals("inputs", given.size * sites);
  const Span<double> results = arguments.reals("results", part.slots * sites);
  const Span<Lanes> values = allocate<Lanes>(part.slots);
  machine.setup();
  for (int64_t first = 0; first < sites; first += LANES) {
    const int64_t count = smaller(LANES, sites - first);
    for (int64_t row = 0; row < given.size; row++) {
      EACH_LANE(lane) given.data[row][lane] = inputs.data[row * sites + first + smaller(lane, count - 1)];
    }
    machine.compute(part, values.data);
    for (int64_t row = 0; row < values.size; row++) {
      for (int lane = 0; lane < count; lane++) results.data[row * sites + first + lane] = values.data[row][lane];
    }
  }
}
