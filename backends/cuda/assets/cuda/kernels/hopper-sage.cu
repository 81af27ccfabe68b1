// Quantized attention on Hopper, for heads of up to 128. A block stays on its multiprocessor and
// takes job after job of 192 queries. One thread loads tiles of keys by TMA. Each of three
// warpgroups weighs one tile's scores while the tensor cores apply the weights of the tile before.
#include "sage-strip.cuh"
#include "warpgroups.cuh"

// The fields that SageAttention has too mean the same.
struct HopperSage {
  TensorMap tileMap;  // A box is a tile.
  const Chunk* q;
  const float* qScales;
  const float* vScales;
  const i32* keyLengths;
  float* out;
  float* spare;
  float* states;
  u32 firstTile;
  u32 spanTiles;
  u32 heads;
  u32 headsPerKvHead;
  u32 queries;
  u32 keys;
  u32 headTiles;
  u32 dimChunks;
  u32 valueDim;
  u32 causal;
  Divisor queryGroup;
  u32 queryGroups;
  u32 oneScale;
  Divisor headJobs;
  u32 jobs;
  u32 run;  // A block takes 1 or 2 neighbouring jobs at a time.
  u32 blocks;
  float scale;
};

constexpr u32 consumers = 3, jobQueries = 64 * consumers, stages = 8;

template <class T, u32 Tiles>
DEVICE auto& flat(T (&tiles)[Tiles][4]) {
  return reinterpret_cast<T(&)[4 * Tiles]>(tiles);
}

template <class Value, class Kind, u32 Width>
struct SagePipeline {
  using OwnStrip = Strip<Value, Width>;
  using Tile = KeyTile<Value, Width>;
  using Place = RingPlace<stages>;
  struct alignas(1024) Stage : Tile {};
  struct Shared {
    Stage tiles[stages];
    Ring<stages> ring;
  };
  struct Job {
    u32 head, firstQuery, tiles;
  };

  const HopperSage& p;
  Shared& memory;
  Place place;

  // A head's jobs come from its two ends in turn, so under a causal mask all pairs take as long.
  template <class Work>
  DEVICE void forEachJob(Work work) {
#pragma unroll 1
    for (u32 index = blockIndex() * p.run; index < p.jobs;) {
      u32 head = index;
      const u32 turn = takeCoordinate(head, p.headJobs);
      const u32 firstQuery = (turn % 2 ? turn / 2 : p.headJobs.value - 1 - turn / 2) * jobQueries;
      work(Job{head, firstQuery, Sight(p, head, firstQuery).tilesOf(p, jobQueries)});
      if ((++index & (p.run - 1)) == 0) index += (p.blocks - 1) * p.run;
    }
  }

  DEVICE void produce(Job job) {
    const u32 first = job.head / p.headsPerKvHead * p.headTiles + p.firstTile;
#pragma unroll 1
    for (u32 tile = 0; tile < job.tiles; tile++, place.advance()) {
      Barrier& filled = memory.ring.claim(place, sizeof(Tile));
      loadBox(memory.tiles + place.stage, p.tileMap, 0, 0, first + tile, filled);
    }
  }

  DEVICE void fetchQueries(Chunk (&q)[Width / 32], u32 head, u32 firstQuery) const {
#pragma unroll
    for (u32 i = 0; i < Width / 8; i++) {
      const u32 query = lesser(firstQuery + i % 2 * 8 + quadIndex(), p.queries - 1);
      const Chunk* row = p.q + (head * p.queries + query) * p.dimChunks;
      q[i / 4].at[i % 4] = i / 2 < p.dimChunks ? row[i / 2].at[quadLane()] : 0;
    }
  }

  // A step of the first stage's `panels`, moved to another stage. A panel's chunks are permuted as
  // those of a box with rows of 64 bytes are.
  template <u32 Rows>
  static DEVICE u64 sideOf(const Panel<Rows>* panels, u32 stage, u32 step) {
    const u64 first = reinterpret_cast<const SwizzledTile<Rows, 64>*>(panels)->rowsFrom(0, 0);
    const u32 chunks =
        stage * u32(sizeof(Stage) / 16) + step / 2 * Rows * panelChunks + step % 2 * 2;
    return first >> 32 << 32 | u32(u32(first) + chunks);
  }

  // The lanes must meet again, or the compiler takes the loop's counters out of uniform registers.
  DEVICE void release(u32 stage) {
    memory.ring.release(stage);
    syncWarp();
  }

  // Takes at least one tile.
  DEVICE void attend(OwnStrip& strip, typename OwnStrip::Sums& sums, const Chunk (&q)[Width / 32],
                     Sight sight, u32 tiles) {
    typename OwnStrip::Scores scores;
    typename OwnStrip::Weights weights;
    Chunk packed[OwnStrip::fragments];
    const auto startScores = [&] {
      memory.ring.await(place);
      beginProducts();
#pragma unroll
      for (u32 step = 0; step < Width / 32; step++) {
        wgmma(WgmmaInt8{}, flat(scores), q[step], sideOf(memory.tiles[0].k, place.stage, step),
              step > 0);
      }
      commitProducts();
    };
    const auto startSums = [&](u32 stage) {
      strip.shrink(sums);
      pinRegisters(flat(sums));
      beginProducts();
#pragma unroll
      for (u32 step = 0; step < OwnStrip::fragments; step++) {
        wgmma(Kind{}, flat(sums), packed[step], sideOf(memory.tiles[0].v, stage, step), true);
      }
      commitProducts();
    };
    const auto finishSums = [&] {
      awaitProducts<0>();
      pinRegisters(flat(sums));
    };
    const auto weigh = [&](u32 tile) {
      pinRegisters(flat(scores));
      strip.weigh(weights, scores, memory.tiles[place.stage].notes, sight, 0, tile * tileKeys,
                  p.oneScale, false);
    };
    startScores();
    awaitProducts<0>();
    weigh(p.firstTile);
    OwnStrip::pack(packed, weights);
#pragma unroll 1
    for (u32 tile = 1; tile < tiles; tile++) {
      const u32 previous = place.stage;
      place.advance();
      startScores();
      startSums(previous);
      awaitProducts<1>();
      weigh(p.firstTile + tile);
      finishSums();
      pinRegisters(flat(weights));
      OwnStrip::pack(packed, weights);
      release(previous);
    }
    startSums(place.stage);
    finishSums();
    release(place.stage);
    place.advance();
  }

  DEVICE void consume(Job job, u32 warp) {
    const u32 groupQuery = job.firstQuery + warp / 4 * 64, ownQuery = job.firstQuery + warp * 16;
    const u32 tiles =
        Sight(p, job.head, groupQuery).tilesOf(p, countBelow(p.queries, groupQuery, 64));
    Chunk q[Width / 32];
    fetchQueries(q, job.head, ownQuery);
    OwnStrip strip;
    typename OwnStrip::Sums sums;
    strip.start(p, sums, job.head, ownQuery, 0);
    if (tiles > 0) attend(strip, sums, q, Sight(p, job.head, ownQuery), tiles);
    // Only other warpgroups see these tiles.
#pragma unroll 1
    for (u32 tile = tiles; tile < job.tiles; tile++, place.advance()) {
      memory.ring.await(place);
      syncWarp();
      release(place.stage);
    }
    strip.write(p, sums, job.head, ownQuery, 0);
  }

  static DEVICE void run(const HopperSage& p) {
    SagePipeline self{p, largeShared<Shared>(), {}};
    if (threadIndex() == 0) {
      self.memory.ring.init(4 * consumers);
      fenceForAsync();
    }
    syncBlock();
    // The shuffle tells the compiler that the whole warp agrees.
    const u32 warp = shuffle(warpIndex(), 0);
    if (warp >= 4 * consumers) {
      shrinkRegisters<32>();
      if (threadIndex() % warpgroupThreads == 0)
        self.forEachJob([&](Job job) { self.produce(job); });
    } else {
      growRegisters<160>();
      self.forEachJob([&](Job job) { self.consume(job, warp); });
    }
  }
};

LARGE_KERNEL(wgmmaAttendF16Narrow, HopperSage, 512, 1, 105) {
  SagePipeline<Float16, WgmmaF16, 64>::run(p);
}
LARGE_KERNEL(wgmmaAttendF16Wide, HopperSage, 512, 1, 201) {
  SagePipeline<Float16, WgmmaF16, 128>::run(p);
}
LARGE_KERNEL(wgmmaAttendInt8Narrow, HopperSage, 512, 1, 73) {
  SagePipeline<Int8, WgmmaInt8, 64>::run(p);
}
LARGE_KERNEL(wgmmaAttendInt8Wide, HopperSage, 512, 1, 137) {
  SagePipeline<Int8, WgmmaInt8, 128>::run(p);
}
