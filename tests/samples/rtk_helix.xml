<?xml version="1.0"?>
<!DOCTYPE RTKGEOMETRY>
<RTKThreeDCircularGeometry version="3">
    <SourceToIsocenterDistance>250</SourceToIsocenterDistance>
    <SourceToDetectorDistance>500</SourceToDetectorDistance>
    <ProjectionOffsetX>6</ProjectionOffsetX>
    <InPlaneAngle>3</InPlaneAngle>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <SourceOffsetY>-54</SourceOffsetY>
    <ProjectionOffsetY>-54</ProjectionOffsetY>
    <Matrix>
        -499.314767377287   -26.1679781214719                  -6                1500
         26.1679781214719   -499.314767377287                   0              -27000
                        0                   0                   1                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>15</GantryAngle>
    <SourceOffsetY>-52.4788732394366</SourceOffsetY>
    <ProjectionOffsetY>-52.4788732394366</ProjectionOffsetY>
    <Matrix>
        -483.853943527855   -26.1679781214719    123.436616340442                1500
          25.276325889297   -499.314767377287   -6.77277110966302   -26239.4366197183
        0.258819045102521                   0   0.965925826289068                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>30</GantryAngle>
    <SourceOffsetY>-50.9577464788732</SourceOffsetY>
    <ProjectionOffsetY>-50.9577464788732</ProjectionOffsetY>
    <Matrix>
        -435.419273033448   -26.1679781214719    244.461231265937                1500
         22.6621338188701   -499.314767377287    -13.083989060736   -25478.8732394366
                      0.5                   0   0.866025403784439                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>45</GantryAngle>
    <SourceOffsetY>-49.4366197183099</SourceOffsetY>
    <ProjectionOffsetY>-49.4366197183099</ProjectionOffsetY>
    <Matrix>
        -357.311498646182   -26.1679781214719    348.826217271944                1500
          18.503554779634   -499.314767377287    -18.503554779634   -24718.3098591549
        0.707106781186547                   0   0.707106781186548                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>60</GantryAngle>
    <SourceOffsetY>-47.9154929577465</SourceOffsetY>
    <ProjectionOffsetY>-47.9154929577465</ProjectionOffsetY>
    <Matrix>
         -254.85353611135   -26.1679781214719    429.419273033448                1500
          13.083989060736   -499.314767377287   -22.6621338188701   -23957.7464788732
        0.866025403784439                   0                 0.5                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>75</GantryAngle>
    <SourceOffsetY>-46.3943661971831</SourceOffsetY>
    <ProjectionOffsetY>-46.3943661971831</ProjectionOffsetY>
    <Matrix>
        -135.027726255911   -26.1679781214719    480.748114986625                1500
         6.77277110966302   -499.314767377287    -25.276325889297   -23197.1830985915
        0.965925826289068                   0   0.258819045102521                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>90</GantryAngle>
    <SourceOffsetY>-44.8732394366197</SourceOffsetY>
    <ProjectionOffsetY>-44.8732394366197</ProjectionOffsetY>
    <Matrix>
        -6.00000000000003   -26.1679781214719    499.314767377287                1500
      1.60232653233093e-15   -499.314767377287   -26.1679781214719   -22436.6197183099
                        1                   0 6.12323399573677e-17                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>105</GantryAngle>
    <SourceOffsetY>-43.3521126760563</SourceOffsetY>
    <ProjectionOffsetY>-43.3521126760563</ProjectionOffsetY>
    <Matrix>
         123.436616340442   -26.1679781214719    483.853943527855                1500
        -6.77277110966302   -499.314767377287    -25.276325889297   -21676.0563380282
        0.965925826289068                   0  -0.258819045102521                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>120</GantryAngle>
    <SourceOffsetY>-41.830985915493</SourceOffsetY>
    <ProjectionOffsetY>-41.830985915493</ProjectionOffsetY>
    <Matrix>
         244.461231265937   -26.1679781214719    435.419273033448                1500
         -13.083989060736   -499.314767377287   -22.6621338188701   -20915.4929577465
        0.866025403784439                   0                -0.5                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>135</GantryAngle>
    <SourceOffsetY>-40.3098591549296</SourceOffsetY>
    <ProjectionOffsetY>-40.3098591549296</ProjectionOffsetY>
    <Matrix>
         348.826217271944   -26.1679781214719    357.311498646182                1500
         -18.503554779634   -499.314767377287    -18.503554779634   -20154.9295774648
        0.707106781186548                   0  -0.707106781186547                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>150</GantryAngle>
    <SourceOffsetY>-38.7887323943662</SourceOffsetY>
    <ProjectionOffsetY>-38.7887323943662</ProjectionOffsetY>
    <Matrix>
         429.419273033448   -26.1679781214719     254.85353611135                1500
        -22.6621338188701   -499.314767377287    -13.083989060736   -19394.3661971831
                      0.5                   0  -0.866025403784439                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <SourceOffsetY>-37.2676056338028</SourceOffsetY>
    <ProjectionOffsetY>-37.2676056338028</ProjectionOffsetY>
    <Matrix>
         480.748114986625   -26.1679781214719    135.027726255911                1500
         -25.276325889297   -499.314767377287   -6.77277110966302   -18633.8028169014
        0.258819045102521                   0  -0.965925826289068                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>180</GantryAngle>
    <SourceOffsetY>-35.7464788732394</SourceOffsetY>
    <ProjectionOffsetY>-35.7464788732394</ProjectionOffsetY>
    <Matrix>
         499.314767377287   -26.1679781214719    6.00000000000006                1500
        -26.1679781214719   -499.314767377287 -3.20465306466186e-15   -17873.2394366197
      1.22464679914735e-16                   0                  -1                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>195</GantryAngle>
    <SourceOffsetY>-34.2253521126761</SourceOffsetY>
    <ProjectionOffsetY>-34.2253521126761</ProjectionOffsetY>
    <Matrix>
         483.853943527855   -26.1679781214719   -123.436616340442                1500
         -25.276325889297   -499.314767377287    6.77277110966302    -17112.676056338
       -0.258819045102521                   0  -0.965925826289068                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>210</GantryAngle>
    <SourceOffsetY>-32.7042253521127</SourceOffsetY>
    <ProjectionOffsetY>-32.7042253521127</ProjectionOffsetY>
    <Matrix>
         435.419273033448   -26.1679781214719   -244.461231265937                1500
        -22.6621338188701   -499.314767377287     13.083989060736   -16352.1126760563
                     -0.5                   0  -0.866025403784439                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>225</GantryAngle>
    <SourceOffsetY>-31.1830985915493</SourceOffsetY>
    <ProjectionOffsetY>-31.1830985915493</ProjectionOffsetY>
    <Matrix>
         357.311498646182   -26.1679781214719   -348.826217271944                1500
         -18.503554779634   -499.314767377287     18.503554779634   -15591.5492957746
       -0.707106781186547                   0  -0.707106781186548                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>240</GantryAngle>
    <SourceOffsetY>-29.6619718309859</SourceOffsetY>
    <ProjectionOffsetY>-29.6619718309859</ProjectionOffsetY>
    <Matrix>
          254.85353611135   -26.1679781214719   -429.419273033448                1500
         -13.083989060736   -499.314767377287    22.6621338188701    -14830.985915493
       -0.866025403784438                   0                -0.5                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>255</GantryAngle>
    <SourceOffsetY>-28.1408450704225</SourceOffsetY>
    <ProjectionOffsetY>-28.1408450704225</ProjectionOffsetY>
    <Matrix>
         135.027726255911   -26.1679781214719   -480.748114986625                1500
        -6.77277110966301   -499.314767377287     25.276325889297   -14070.4225352113
       -0.965925826289068                   0  -0.258819045102521                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>270</GantryAngle>
    <SourceOffsetY>-26.6197183098592</SourceOffsetY>
    <ProjectionOffsetY>-26.6197183098592</ProjectionOffsetY>
    <Matrix>
         6.00000000000009   -26.1679781214719   -499.314767377287                1500
      -4.80697959699278e-15   -499.314767377287    26.1679781214719   -13309.8591549296
                       -1                   0 -1.83697019872103e-16                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>285</GantryAngle>
    <SourceOffsetY>-25.0985915492958</SourceOffsetY>
    <ProjectionOffsetY>-25.0985915492958</ProjectionOffsetY>
    <Matrix>
        -123.436616340442   -26.1679781214719   -483.853943527855                1500
           6.772771109663   -499.314767377287     25.276325889297   -12549.2957746479
       -0.965925826289068                   0    0.25881904510252                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>300</GantryAngle>
    <SourceOffsetY>-23.5774647887324</SourceOffsetY>
    <ProjectionOffsetY>-23.5774647887324</ProjectionOffsetY>
    <Matrix>
        -244.461231265937   -26.1679781214719   -435.419273033448                1500
          13.083989060736   -499.314767377287    22.6621338188701   -11788.7323943662
       -0.866025403784439                   0                 0.5                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>315</GantryAngle>
    <SourceOffsetY>-22.056338028169</SourceOffsetY>
    <ProjectionOffsetY>-22.056338028169</ProjectionOffsetY>
    <Matrix>
        -348.826217271944   -26.1679781214719   -357.311498646182                1500
          18.503554779634   -499.314767377287     18.503554779634   -11028.1690140845
       -0.707106781186548                   0   0.707106781186547                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>330</GantryAngle>
    <SourceOffsetY>-20.5352112676056</SourceOffsetY>
    <ProjectionOffsetY>-20.5352112676056</ProjectionOffsetY>
    <Matrix>
        -429.419273033448   -26.1679781214719    -254.85353611135                1500
         22.6621338188701   -499.314767377287     13.083989060736   -10267.6056338028
                     -0.5                   0   0.866025403784438                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>345</GantryAngle>
    <SourceOffsetY>-19.0140845070423</SourceOffsetY>
    <ProjectionOffsetY>-19.0140845070423</ProjectionOffsetY>
    <Matrix>
        -480.748114986625   -26.1679781214719   -135.027726255911                1500
          25.276325889297   -499.314767377287    6.77277110966301   -9507.04225352113
       -0.258819045102521                   0   0.965925826289068                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <SourceOffsetY>-17.4929577464789</SourceOffsetY>
    <ProjectionOffsetY>-17.4929577464789</ProjectionOffsetY>
    <Matrix>
        -499.314767377287   -26.1679781214719   -6.00000000000012                1500
         26.1679781214719   -499.314767377287 6.40930612932371e-15   -8746.47887323944
      -2.44929359829471e-16                   0                   1                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>15</GantryAngle>
    <SourceOffsetY>-15.9718309859155</SourceOffsetY>
    <ProjectionOffsetY>-15.9718309859155</ProjectionOffsetY>
    <Matrix>
        -483.853943527855   -26.1679781214719    123.436616340442                1500
          25.276325889297   -499.314767377287     -6.772771109663   -7985.91549295775
         0.25881904510252                   0   0.965925826289068                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>30</GantryAngle>
    <SourceOffsetY>-14.4507042253521</SourceOffsetY>
    <ProjectionOffsetY>-14.4507042253521</ProjectionOffsetY>
    <Matrix>
        -435.419273033448   -26.1679781214719    244.461231265937                1500
         22.6621338188701   -499.314767377287    -13.083989060736   -7225.35211267606
                      0.5                   0   0.866025403784439                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>45</GantryAngle>
    <SourceOffsetY>-12.9295774647887</SourceOffsetY>
    <ProjectionOffsetY>-12.9295774647887</ProjectionOffsetY>
    <Matrix>
        -357.311498646182   -26.1679781214719    348.826217271944                1500
          18.503554779634   -499.314767377287    -18.503554779634   -6464.78873239437
        0.707106781186547                   0   0.707106781186548                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>60</GantryAngle>
    <SourceOffsetY>-11.4084507042254</SourceOffsetY>
    <ProjectionOffsetY>-11.4084507042254</ProjectionOffsetY>
    <Matrix>
         -254.85353611135   -26.1679781214719    429.419273033448                1500
          13.083989060736   -499.314767377287   -22.6621338188701   -5704.22535211268
        0.866025403784439                   0                 0.5                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>75</GantryAngle>
    <SourceOffsetY>-9.88732394366197</SourceOffsetY>
    <ProjectionOffsetY>-9.88732394366197</ProjectionOffsetY>
    <Matrix>
        -135.027726255911   -26.1679781214719    480.748114986625                1500
         6.77277110966302   -499.314767377287    -25.276325889297   -4943.66197183098
        0.965925826289068                   0   0.258819045102521                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>90</GantryAngle>
    <SourceOffsetY>-8.36619718309859</SourceOffsetY>
    <ProjectionOffsetY>-8.36619718309859</ProjectionOffsetY>
    <Matrix>
        -6.00000000000015   -26.1679781214719    499.314767377287                1500
      8.01163266165464e-15   -499.314767377287   -26.1679781214719    -4183.0985915493
                        1                   0 3.06161699786838e-16                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>105</GantryAngle>
    <SourceOffsetY>-6.84507042253521</SourceOffsetY>
    <ProjectionOffsetY>-6.84507042253521</ProjectionOffsetY>
    <Matrix>
         123.436616340442   -26.1679781214719    483.853943527855                1500
          -6.772771109663   -499.314767377287    -25.276325889297   -3422.53521126761
        0.965925826289068                   0   -0.25881904510252                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>120</GantryAngle>
    <SourceOffsetY>-5.32394366197183</SourceOffsetY>
    <ProjectionOffsetY>-5.32394366197183</ProjectionOffsetY>
    <Matrix>
         244.461231265936   -26.1679781214719    435.419273033448                1500
        -13.0839890607359   -499.314767377287   -22.6621338188701   -2661.97183098591
        0.866025403784439                   0  -0.499999999999999                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>135</GantryAngle>
    <SourceOffsetY>-3.80281690140845</SourceOffsetY>
    <ProjectionOffsetY>-3.80281690140845</ProjectionOffsetY>
    <Matrix>
         348.826217271944   -26.1679781214719    357.311498646182                1500
         -18.503554779634   -499.314767377287    -18.503554779634   -1901.40845070423
        0.707106781186547                   0  -0.707106781186548                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>150</GantryAngle>
    <SourceOffsetY>-2.28169014084507</SourceOffsetY>
    <ProjectionOffsetY>-2.28169014084507</ProjectionOffsetY>
    <Matrix>
         429.419273033448   -26.1679781214719     254.85353611135                1500
        -22.6621338188701   -499.314767377287    -13.083989060736   -1140.84507042254
                      0.5                   0  -0.866025403784439                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <SourceOffsetY>-0.760563380281689</SourceOffsetY>
    <ProjectionOffsetY>-0.760563380281689</ProjectionOffsetY>
    <Matrix>
         480.748114986625   -26.1679781214719    135.027726255911                1500
         -25.276325889297   -499.314767377287   -6.77277110966302   -380.281690140845
        0.258819045102521                   0  -0.965925826289068                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>180</GantryAngle>
    <SourceOffsetY>0.760563380281689</SourceOffsetY>
    <ProjectionOffsetY>0.760563380281689</ProjectionOffsetY>
    <Matrix>
         499.314767377287   -26.1679781214719    6.00000000000018                1500
        -26.1679781214719   -499.314767377287 -9.61395919398556e-15    380.281690140845
      3.67394039744206e-16                   0                  -1                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>195</GantryAngle>
    <SourceOffsetY>2.28169014084507</SourceOffsetY>
    <ProjectionOffsetY>2.28169014084507</ProjectionOffsetY>
    <Matrix>
         483.853943527855   -26.1679781214719   -123.436616340442                1500
         -25.276325889297   -499.314767377287      6.772771109663    1140.84507042253
        -0.25881904510252                   0  -0.965925826289068                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>210</GantryAngle>
    <SourceOffsetY>3.80281690140845</SourceOffsetY>
    <ProjectionOffsetY>3.80281690140845</ProjectionOffsetY>
    <Matrix>
         435.419273033448   -26.1679781214719   -244.461231265936                1500
        -22.6621338188701   -499.314767377287    13.0839890607359    1901.40845070422
       -0.499999999999999                   0  -0.866025403784439                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>225</GantryAngle>
    <SourceOffsetY>5.32394366197184</SourceOffsetY>
    <ProjectionOffsetY>5.32394366197184</ProjectionOffsetY>
    <Matrix>
         357.311498646182   -26.1679781214719   -348.826217271944                1500
         -18.503554779634   -499.314767377287     18.503554779634    2661.97183098592
       -0.707106781186548                   0  -0.707106781186547                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>240</GantryAngle>
    <SourceOffsetY>6.84507042253521</SourceOffsetY>
    <ProjectionOffsetY>6.84507042253521</ProjectionOffsetY>
    <Matrix>
          254.85353611135   -26.1679781214719   -429.419273033448                1500
         -13.083989060736   -499.314767377287    22.6621338188701    3422.53521126761
       -0.866025403784439                   0                -0.5                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>255</GantryAngle>
    <SourceOffsetY>8.36619718309859</SourceOffsetY>
    <ProjectionOffsetY>8.36619718309859</ProjectionOffsetY>
    <Matrix>
         135.027726255911   -26.1679781214719   -480.748114986625                1500
        -6.77277110966302   -499.314767377287     25.276325889297     4183.0985915493
       -0.965925826289068                   0  -0.258819045102521                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>270</GantryAngle>
    <SourceOffsetY>9.88732394366197</SourceOffsetY>
    <ProjectionOffsetY>9.88732394366197</ProjectionOffsetY>
    <Matrix>
         6.00000000000021   -26.1679781214719   -499.314767377287                1500
      -1.12162857263165e-14   -499.314767377287    26.1679781214719    4943.66197183098
                       -1                   0 -4.28626379701574e-16                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>285</GantryAngle>
    <SourceOffsetY>11.4084507042253</SourceOffsetY>
    <ProjectionOffsetY>11.4084507042253</ProjectionOffsetY>
    <Matrix>
        -123.436616340442   -26.1679781214719   -483.853943527855                1500
           6.772771109663   -499.314767377287     25.276325889297    5704.22535211267
       -0.965925826289068                   0    0.25881904510252                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>300</GantryAngle>
    <SourceOffsetY>12.9295774647887</SourceOffsetY>
    <ProjectionOffsetY>12.9295774647887</ProjectionOffsetY>
    <Matrix>
        -244.461231265936   -26.1679781214719   -435.419273033448                1500
         13.0839890607359   -499.314767377287    22.6621338188701    6464.78873239436
       -0.866025403784439                   0   0.499999999999999                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>315</GantryAngle>
    <SourceOffsetY>14.4507042253521</SourceOffsetY>
    <ProjectionOffsetY>14.4507042253521</ProjectionOffsetY>
    <Matrix>
        -348.826217271944   -26.1679781214719   -357.311498646182                1500
          18.503554779634   -499.314767377287     18.503554779634    7225.35211267606
       -0.707106781186547                   0   0.707106781186548                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>330</GantryAngle>
    <SourceOffsetY>15.9718309859155</SourceOffsetY>
    <ProjectionOffsetY>15.9718309859155</ProjectionOffsetY>
    <Matrix>
        -429.419273033448   -26.1679781214719    -254.85353611135                1500
         22.6621338188701   -499.314767377287     13.083989060736    7985.91549295775
                     -0.5                   0   0.866025403784439                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>345</GantryAngle>
    <SourceOffsetY>17.4929577464789</SourceOffsetY>
    <ProjectionOffsetY>17.4929577464789</ProjectionOffsetY>
    <Matrix>
        -480.748114986625   -26.1679781214719   -135.027726255911                1500
          25.276325889297   -499.314767377287    6.77277110966302    8746.47887323944
       -0.258819045102521                   0   0.965925826289068                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>0</GantryAngle>
    <SourceOffsetY>19.0140845070423</SourceOffsetY>
    <ProjectionOffsetY>19.0140845070423</ProjectionOffsetY>
    <Matrix>
        -499.314767377287   -26.1679781214719   -6.00000000000024                1500
         26.1679781214719   -499.314767377287 1.28186122586474e-14    9507.04225352113
      -4.89858719658941e-16                   0                   1                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>15</GantryAngle>
    <SourceOffsetY>20.5352112676056</SourceOffsetY>
    <ProjectionOffsetY>20.5352112676056</ProjectionOffsetY>
    <Matrix>
        -483.853943527855   -26.1679781214719    123.436616340442                1500
          25.276325889297   -499.314767377287     -6.772771109663    10267.6056338028
         0.25881904510252                   0   0.965925826289069                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>30</GantryAngle>
    <SourceOffsetY>22.056338028169</SourceOffsetY>
    <ProjectionOffsetY>22.056338028169</ProjectionOffsetY>
    <Matrix>
        -435.419273033448   -26.1679781214719    244.461231265936                1500
         22.6621338188701   -499.314767377287   -13.0839890607359    11028.1690140845
        0.499999999999999                   0   0.866025403784439                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>45</GantryAngle>
    <SourceOffsetY>23.5774647887324</SourceOffsetY>
    <ProjectionOffsetY>23.5774647887324</ProjectionOffsetY>
    <Matrix>
        -357.311498646182   -26.1679781214719    348.826217271944                1500
          18.503554779634   -499.314767377287    -18.503554779634    11788.7323943662
        0.707106781186548                   0   0.707106781186547                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>60</GantryAngle>
    <SourceOffsetY>25.0985915492958</SourceOffsetY>
    <ProjectionOffsetY>25.0985915492958</ProjectionOffsetY>
    <Matrix>
         -254.85353611135   -26.1679781214719    429.419273033448                1500
          13.083989060736   -499.314767377287   -22.6621338188701    12549.2957746479
        0.866025403784439                   0                 0.5                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>75</GantryAngle>
    <SourceOffsetY>26.6197183098592</SourceOffsetY>
    <ProjectionOffsetY>26.6197183098592</ProjectionOffsetY>
    <Matrix>
        -135.027726255911   -26.1679781214719    480.748114986625                1500
         6.77277110966302   -499.314767377287    -25.276325889297    13309.8591549296
        0.965925826289068                   0   0.258819045102521                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>90</GantryAngle>
    <SourceOffsetY>28.1408450704225</SourceOffsetY>
    <ProjectionOffsetY>28.1408450704225</ProjectionOffsetY>
    <Matrix>
        -6.00000000000028   -26.1679781214719    499.314767377287                1500
      1.44209387909783e-14   -499.314767377287   -26.1679781214719    14070.4225352113
                        1                   0 5.51091059616309e-16                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>105</GantryAngle>
    <SourceOffsetY>29.6619718309859</SourceOffsetY>
    <ProjectionOffsetY>29.6619718309859</ProjectionOffsetY>
    <Matrix>
         123.436616340442   -26.1679781214719    483.853943527855                1500
        -6.77277110966299   -499.314767377287    -25.276325889297     14830.985915493
        0.965925826289069                   0   -0.25881904510252                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>120</GantryAngle>
    <SourceOffsetY>31.1830985915493</SourceOffsetY>
    <ProjectionOffsetY>31.1830985915493</ProjectionOffsetY>
    <Matrix>
         244.461231265937   -26.1679781214719    435.419273033448                1500
         -13.083989060736   -499.314767377287   -22.6621338188701    15591.5492957746
        0.866025403784438                   0  -0.500000000000001                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>135</GantryAngle>
    <SourceOffsetY>32.7042253521127</SourceOffsetY>
    <ProjectionOffsetY>32.7042253521127</ProjectionOffsetY>
    <Matrix>
         348.826217271944   -26.1679781214719    357.311498646182                1500
         -18.503554779634   -499.314767377287    -18.503554779634    16352.1126760563
        0.707106781186547                   0  -0.707106781186548                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>150</GantryAngle>
    <SourceOffsetY>34.2253521126761</SourceOffsetY>
    <ProjectionOffsetY>34.2253521126761</ProjectionOffsetY>
    <Matrix>
         429.419273033448   -26.1679781214719     254.85353611135                1500
        -22.6621338188701   -499.314767377287    -13.083989060736     17112.676056338
                      0.5                   0  -0.866025403784439                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>165</GantryAngle>
    <SourceOffsetY>35.7464788732394</SourceOffsetY>
    <ProjectionOffsetY>35.7464788732394</ProjectionOffsetY>
    <Matrix>
         480.748114986625   -26.1679781214719    135.027726255911                1500
         -25.276325889297   -499.314767377287   -6.77277110966302    17873.2394366197
        0.258819045102521                   0  -0.965925826289068                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>180</GantryAngle>
    <SourceOffsetY>37.2676056338028</SourceOffsetY>
    <ProjectionOffsetY>37.2676056338028</ProjectionOffsetY>
    <Matrix>
         499.314767377287   -26.1679781214719    6.00000000000031                1500
        -26.1679781214719   -499.314767377287 -1.60232653233093e-14    18633.8028169014
      6.12323399573677e-16                   0                  -1                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>195</GantryAngle>
    <SourceOffsetY>38.7887323943662</SourceOffsetY>
    <ProjectionOffsetY>38.7887323943662</ProjectionOffsetY>
    <Matrix>
         483.853943527855   -26.1679781214719   -123.436616340442                1500
         -25.276325889297   -499.314767377287    6.77277110966299    19394.3661971831
        -0.25881904510252                   0  -0.965925826289069                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>210</GantryAngle>
    <SourceOffsetY>40.3098591549296</SourceOffsetY>
    <ProjectionOffsetY>40.3098591549296</ProjectionOffsetY>
    <Matrix>
         435.419273033448   -26.1679781214719   -244.461231265936                1500
        -22.6621338188701   -499.314767377287    13.0839890607359    20154.9295774648
       -0.499999999999999                   0  -0.866025403784439                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>225</GantryAngle>
    <SourceOffsetY>41.830985915493</SourceOffsetY>
    <ProjectionOffsetY>41.830985915493</ProjectionOffsetY>
    <Matrix>
         357.311498646182   -26.1679781214719   -348.826217271944                1500
         -18.503554779634   -499.314767377287     18.503554779634    20915.4929577465
       -0.707106781186548                   0  -0.707106781186547                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>240</GantryAngle>
    <SourceOffsetY>43.3521126760563</SourceOffsetY>
    <ProjectionOffsetY>43.3521126760563</ProjectionOffsetY>
    <Matrix>
         254.853536111351   -26.1679781214719   -429.419273033447                1500
         -13.083989060736   -499.314767377287      22.66213381887    21676.0563380282
       -0.866025403784438                   0  -0.500000000000002                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>255</GantryAngle>
    <SourceOffsetY>44.8732394366197</SourceOffsetY>
    <ProjectionOffsetY>44.8732394366197</ProjectionOffsetY>
    <Matrix>
         135.027726255911   -26.1679781214719   -480.748114986625                1500
        -6.77277110966303   -499.314767377287     25.276325889297    22436.6197183099
       -0.965925826289068                   0  -0.258819045102521                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>270</GantryAngle>
    <SourceOffsetY>46.3943661971831</SourceOffsetY>
    <ProjectionOffsetY>46.3943661971831</ProjectionOffsetY>
    <Matrix>
         5.99999999999945   -26.1679781214719   -499.314767377287                1500
      2.88580750537126e-14   -499.314767377287    26.1679781214719    23197.1830985915
                       -1                   0 1.10280109986921e-15                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>285</GantryAngle>
    <SourceOffsetY>47.9154929577465</SourceOffsetY>
    <ProjectionOffsetY>47.9154929577465</ProjectionOffsetY>
    <Matrix>
        -123.436616340442   -26.1679781214719   -483.853943527855                1500
         6.77277110966299   -499.314767377287     25.276325889297    23957.7464788732
       -0.965925826289069                   0    0.25881904510252                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>300</GantryAngle>
    <SourceOffsetY>49.4366197183099</SourceOffsetY>
    <ProjectionOffsetY>49.4366197183099</ProjectionOffsetY>
    <Matrix>
        -244.461231265937   -26.1679781214719   -435.419273033448                1500
          13.083989060736   -499.314767377287    22.6621338188701    24718.3098591549
       -0.866025403784438                   0                 0.5                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>315</GantryAngle>
    <SourceOffsetY>50.9577464788732</SourceOffsetY>
    <ProjectionOffsetY>50.9577464788732</ProjectionOffsetY>
    <Matrix>
        -348.826217271943   -26.1679781214719   -357.311498646183                1500
          18.503554779634   -499.314767377287     18.503554779634    25478.8732394366
       -0.707106781186549                   0   0.707106781186546                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>330</GantryAngle>
    <SourceOffsetY>52.4788732394366</SourceOffsetY>
    <ProjectionOffsetY>52.4788732394366</ProjectionOffsetY>
    <Matrix>
        -429.419273033448   -26.1679781214719    -254.85353611135                1500
         22.6621338188701   -499.314767377287     13.083989060736    26239.4366197183
                     -0.5                   0   0.866025403784439                -250
    </Matrix>
  </Projection>
  <Projection>
    <GantryAngle>345</GantryAngle>
    <SourceOffsetY>54</SourceOffsetY>
    <ProjectionOffsetY>54</ProjectionOffsetY>
    <Matrix>
        -480.748114986625   -26.1679781214719    -135.02772625591                1500
          25.276325889297   -499.314767377287    6.77277110966298               27000
       -0.258819045102519                   0   0.965925826289069                -250
    </Matrix>
  </Projection>
</RTKThreeDCircularGeometry>
