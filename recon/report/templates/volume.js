// One frame, unpacked from its sheet of slices. Positions are the image's voxel indices.
class Volume {
  constructor(picture, layout) {
    Object.assign(this, layout);
    const [nx, ny, nz] = this.size, [width, height] = this.tile;
    const canvas = Volume.canvas ??= document.createElement("canvas");
    [canvas.width, canvas.height] = [picture.naturalWidth, picture.naturalHeight];
    const context = canvas.getContext("2d", {willReadFrequently: true});
    context.drawImage(picture, 0, 0);
    const stride = canvas.width, rgba = context.getImageData(0, 0, stride, canvas.height).data;
    const greys = this.greys = new Uint8Array(nx * ny * nz);
    for (let z = 0, to = 0; z < nz; z++) {
      const corner = Math.floor(z / this.columns) * height * stride + (z % this.columns) * width;
      for (let y = 0; y < ny; y++) {
        for (let x = 0, from = 4 * (corner + y * stride); x < nx; x++, from += 4) greys[to++] = rgba[from];
      }
    }
  }

  // For each pixel of a square that lies in the volume: the first of the eight voxels round it, the strides to
  // the next ones along each axis, and how far the pixel lies towards them.
  walk({first, across, down, side}, visit) {
    const [nx, ny, nz] = this.size, own = (vector) => vector.map((value, axis) => value / this.step[axis]);
    const start = own(minus(first, this.origin)), [dx, dy, dz] = own(across), below = own(down);
    for (let row = 0, pixel = 0; row < side; row++) {
      let [x, y, z] = moved(start, below, row);
      for (let column = 0; column < side; column++, pixel++, x += dx, y += dy, z += dz) {
        if (x < -0.5 || y < -0.5 || z < -0.5 || x > nx - 0.5 || y > ny - 0.5 || z > nz - 0.5) continue;
        const i = x | 0, j = y | 0, k = z | 0;
        visit(pixel, i + nx * (j + ny * k), i < nx - 1 ? 1 : 0, j < ny - 1 ? nx : 0, k < nz - 1 ? nx * ny : 0,
              x > 0 ? x - i : 0, y > 0 ? y - j : 0, z > 0 ? z - k : 0);
      }
    }
  }

  // The image's values on a square, and 0 outside the volume. The greys are their square roots.
  cut(square) {
    const greys = this.greys, values = new Float32Array(square.side ** 2), gain = this.top / 255 ** 2;
    this.walk(square, (pixel, at, a, b, c, u, v, w) => {
      const near = (1 - v) * ((1 - u) * greys[at] + u * greys[at + a])
                 + v * ((1 - u) * greys[at + b] + u * greys[at + b + a]);
      const far = (1 - v) * ((1 - u) * greys[at + c] + u * greys[at + c + a])
                + v * ((1 - u) * greys[at + c + b] + u * greys[at + c + b + a]);
      const grey = (1 - w) * near + w * far;
      values[pixel] = gain * grey * grey;
    });
    return values;
  }

  at(index) {
    return this.cut({first: index, across: index, down: index, side: 1})[0];
  }

  // Of a label map: for each label on a square, its share of every pixel.
  shares(square) {
    const greys = this.greys, labelOfGrey = this.top / 255, shares = [];
    this.walk(square, (pixel, at, a, b, c, u, v, w) => {
      for (let corner = 0; corner < 8; corner++) {
        const x = corner & 1, y = corner >> 1 & 1, z = corner >> 2;
        const label = greys[at + x * a + y * b + z * c] * labelOfGrey + 0.5 | 0;
        if (!label) continue;
        shares[label] ??= new Float32Array(square.side ** 2);
        shares[label][pixel] += (x ? u : 1 - u) * (y ? v : 1 - v) * (z ? w : 1 - w);
      }
    });
    return shares;
  }
}

// Frames are unpacked when they are first shown. One that the page lacks is undefined.
function volumes(pictures, layouts) {
  const unpacked = [];
  return (number) => unpacked[number] ??= layouts[number] && new Volume(pictures[number], layouts[number]);
}
